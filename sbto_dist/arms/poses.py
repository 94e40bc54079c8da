"""Poses as an arm's goals: what they are, and how far some angles miss them."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array
from scipy.spatial.transform import Rotation

from sbto_dist import checks
from sbto_dist.arms.robot import Robot
from sbto_dist.collision.geoms import Placing
from sbto_dist.collision.pieces import SKEW
from sbto_dist.errors import ProblemError
from sbto_dist.physics.frames import Frames
from sbto_dist.settings import suggest

STATIC = {"static": True}
"""For a field that is compiled in. All others are data."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Pose:
    """Where a link, or an MJCF's site, is to be. The columns of `rotation` are its axes; None leaves it free.

    `left & right` is both at once, as for two hands.
    """

    link: str = field(metadata=STATIC)
    position: Any
    rotation: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.link, str):
            raise ProblemError(f"a Pose's link must be a name, not a {type(self.link).__name__}")
        if checks.query_is_traced():
            return
        object.__setattr__(self, "position", checks.numbers("a Pose's position", self.position))
        if self.position.shape != (3,):
            raise ProblemError(f"a Pose's position must have shape (3,), but has shape {self.position.shape}")
        if self.rotation is not None:
            turn = checks.numbers("a Pose's rotation", self.rotation)
            if (
                turn.shape != (3, 3)
                or np.abs(turn.T @ turn - np.eye(3)).max() > 10 * SKEW
                or np.linalg.det(turn) < 0
            ):
                raise ProblemError("a Pose's rotation must be a 3 x 3 rotation matrix")
            object.__setattr__(self, "rotation", Rotation.from_matrix(turn).as_matrix())

    def __and__(self, other: "Pose | Poses") -> "Poses":
        return Poses((self,)) & other


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Poses:
    """Of several links at once."""

    each: tuple[Pose, ...]

    def __and__(self, other: "Pose | Poses") -> "Poses":
        if not isinstance(other, Pose | Poses):
            return NotImplemented
        both = Poses(self.each + (other.each if isinstance(other, Poses) else (other,)))
        if len({*both.links}) < len(both.each):
            raise ProblemError("one link cannot have two poses at once. For either of them, give a list")
        return both

    @property
    def links(self) -> tuple[str, ...]:
        return tuple(pose.link for pose in self.each)


def seen_from(frame: np.ndarray, pose: Pose) -> Pose:
    """`frame` is (4, 4)."""
    if not checks.query_is_traced() and np.array_equal(frame, np.eye(4)):
        return pose
    xp, back = jnp if checks.query_is_traced() else np, frame[:3, :3].T
    rotation = None if pose.rotation is None else back @ xp.asarray(pose.rotation, float)
    return Pose(pose.link, back @ (xp.asarray(pose.position, float) - frame[:3, 3]), rotation)


def placed(robot: Robot, link: str, angles: Any) -> Placing:
    return Frames(robot.model, robot.qpos(angles)).of(*part_of(robot.model, link))


def poses_at(robot: Robot, links: tuple[str, ...], angles: Any) -> Poses:
    if checks.query_is_traced():
        return Poses(tuple(Pose(link, *placed(robot, link, angles)) for link in links))
    data = robot.posed(angles)
    parts = (getattr(data, kind)(index) for kind, index in (part_of(robot.model, link) for link in links))
    return Poses(
        tuple(Pose(link, own.xpos, own.xmat.reshape(3, 3)) for link, own in zip(links, parts, strict=True))
    )


def skew(turn: Array) -> Array:
    """A rotation's axis, times the sine of its angle."""
    return (turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2


def part_of(model: mujoco.MjModel, name: Any) -> tuple[str, int]:
    """Whether it is a "site" or a "body", and which."""
    for kind, number in (("site", mujoco.mjtObj.mjOBJ_SITE), ("body", mujoco.mjtObj.mjOBJ_BODY)):
        if name and isinstance(name, str) and (index := mujoco.mj_name2id(model, number, name)) >= 0:
            return kind, index
    names = [model.body(i).name for i in range(model.nbody)] + [
        model.site(i).name for i in range(model.nsite)
    ]
    raise ProblemError(f"the arm has no link {name!r}{suggest(str(name), [*filter(None, names)])}")
