"""What an arm may be asked to keep to at every instant. The numbers of each are data, so others compile nothing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import checks
from sbto_dist.arms.gauges import Gauges
from sbto_dist.arms.move import Move
from sbto_dist.arms.poses import STATIC, skew
from sbto_dist.collision.geoms import Placing
from sbto_dist.errors import ProblemError


class Instant(NamedTuple):
    """Of a motion."""

    gauges: Gauges
    move: Move
    x: Array
    u: Array
    t: Array

    def frame(self, link: str) -> Placing:
        """In the frame that the user's world is in."""
        own, base = self.gauges.frame(self.move.links, link, self.x[: len(self.u)]), self.move.base
        return Placing(base.position + base.rotation @ own.position, base.rotation @ own.rotation)


def _keep(owner: Any, name: str, shape: tuple[int, ...]) -> Any:
    """A user's numbers, checked and put in place. None while they are traced."""
    if checks.query_is_traced():
        return None
    value = checks.numbers(label := f"{type(owner).__name__}'s {name}", getattr(owner, name))
    if value.shape != shape or (not shape and value <= 0) or not value.any():
        raise ProblemError(
            f"{label} must be {'3 numbers, not all zero' if shape else 'a positive number'}, not {value}"
        )
    object.__setattr__(owner, name, value)
    return value


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Upright:
    """For `keep`: the link's own `axis` stays within `angle` of the world's z."""

    link: str = field(metadata=STATIC)
    axis: Any
    angle: Any

    def __post_init__(self) -> None:
        _keep(self, "axis", (3,))
        if (angle := _keep(self, "angle", ())) is not None and angle > np.pi:
            raise ProblemError(f"Upright's angle is in radians, and must be at most pi, not {angle:g}")

    @property
    def name(self) -> str:
        """For messages."""
        return f"{self.link!r} upright"

    def rows(self, at: Instant) -> Array:
        """Below zero while it holds. It grows with the chord between the two axes, as their angle does."""
        axis, widest = jnp.asarray(self.axis, float), 4 * jnp.sin(self.angle / 2) ** 2
        chord = at.frame(self.link).rotation @ axis * jax.lax.rsqrt(axis @ axis) - np.eye(3)[2]
        return _root(chord @ chord + widest) - _root(2 * widest)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ToolSpeed:
    """For `keep`: the link's origin moves no faster than `limit`."""

    link: str = field(metadata=STATIC)
    limit: Any

    def __post_init__(self) -> None:
        _keep(self, "limit", ())

    @property
    def name(self) -> str:
        """For messages."""
        return f"the speed of {self.link!r}"

    def rows(self, at: Instant) -> Array:
        """Below zero while it holds."""
        own = at.gauges.velocity(at.move.links, self.link, at.x[: 2 * len(at.u)])
        return _root(own @ own + self.limit**2) - 2**0.5 * self.limit


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Oriented:
    """MoveIt's constraint on a link's rotation: how far it may be turned from one, about each of its axes."""

    link: str = field(metadata=STATIC)
    by_vector: bool = field(metadata=STATIC)
    """Whether the turn is measured as a rotation vector, and not by angles about x, the new y and the new z."""
    rotation: Any
    tolerances: Any

    @property
    def name(self) -> str:
        return f"the orientation of {self.link!r}"

    def rows(self, at: Instant) -> Array:
        turn = self.rotation.T @ at.frame(self.link).rotation
        if self.by_vector:
            sine = _root(skew(turn) @ skew(turn) + 1e-16)
            angles = skew(turn) * jnp.arctan2(sine, (jnp.trace(turn) - 1) / 2) / sine
        else:
            across = _root(turn[0, :2] @ turn[0, :2] + 1e-16)
            angles = jnp.arctan2(
                jnp.array([-turn[1, 2], turn[0, 2], -turn[0, 1]]), jnp.array([turn[2, 2], across, turn[0, 0]])
            )
        free = self.tolerances >= ANY_ANGLE
        return jnp.where(jnp.tile(free, 2), -1.0, jnp.append(angles, -angles) - jnp.tile(self.tolerances, 2))


ANY_ANGLE = 3.14
"""As a tolerance: people write it for pi."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Confined:
    """MoveIt's constraint on a position: a point of a link stays in a box, a sphere or a cylinder."""

    link: str = field(metadata=STATIC)
    kind: str = field(metadata=STATIC)
    point: Any
    region: Placing
    dimensions: Any

    @property
    def name(self) -> str:
        return f"the position of {self.link!r}"

    def rows(self, at: Instant) -> Array:
        frame, sizes = at.frame(self.link), self.dimensions
        own = (frame.position + frame.rotation @ self.point - self.region.position) @ self.region.rotation
        if self.kind == "box":
            return jnp.append(own, -own) - jnp.tile(sizes, 2) / 2
        across = own if self.kind == "sphere" else own[:2]
        rim = _root(across @ across + sizes[-1] ** 2) - 2**0.5 * sizes[-1]
        return (
            rim if self.kind == "sphere" else jnp.stack([rim, own[2] - sizes[0] / 2, -own[2] - sizes[0] / 2])
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class JointRange:
    """MoveIt's constraint on a joint."""

    name: str = field(metadata=STATIC)
    joint: int = field(metadata=STATIC)
    low: Any
    high: Any

    def rows(self, at: Instant) -> Array:
        return jnp.stack([self.low - at.x[self.joint], at.x[self.joint] - self.high])


@jax.tree_util.register_static
@dataclass(frozen=True)
class Stated:
    """A user's own constraint. All of it is compiled in."""

    name: str
    function: Callable[..., Any]
    at: tuple[int, ...] | None
    terminal: type | None = None
    """Its kind, if it is of the last state alone."""

    def rows(self, at: Instant) -> Array:
        return jnp.asarray(self.function(at.x, at.u, at.t), float)


def _root(square: Any) -> Array:
    """Of a number above zero, where the solver has no kink to round."""
    return square * jax.lax.rsqrt(square)
