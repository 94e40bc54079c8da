"""How a batch of plants takes one step: in a kernel, which has an adjoint, or in MuJoCo's engine, which has none.

Every array has the batch first, or follows the substeps with it.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist import lanes
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.transcription.diagnosis import DIVERGED

WILDEST = 2 * math.pi
"""A simulation has blown up once a joint with limits moves so far in one substep: a whole turn, or six metres. One
with none may be a rotor."""


class Held(NamedTuple):
    """What stays the same through a step."""

    control: Any
    step: Any
    """Its number, as a float."""
    parameters: Any
    """They end with the query."""
    derived: Any


def in_lanes(function: Any, *arguments: Any) -> Any:
    """A function of one sample, for a batch. Derivatives reach all of its arguments, which must be floats."""
    rows = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1)[None], arguments)
    results = lanes.scan(partial(_once, function.func, function.args), (), (), (), rows)[1]
    return jax.tree.map(lambda array: jnp.moveaxis(array[0], -1, 0), results)


def _once(function: Any, leading: tuple[Any, ...], _: Any, carry: Any, __: Any, arguments: Any) -> Any:
    return carry, function(*leading, *arguments)


@dataclass(frozen=True)
class Mapped:
    """Dynamics that are a JAX function."""

    dynamics: Any
    substeps: int = 1
    rough: bool = False
    """Whether things may touch."""
    dtype: ClassVar[str] = "float64"
    has_adjoint: ClassVar[bool] = True

    def derived(self, parameters: Array) -> Array:
        """What is worked out once for an episode's parameters."""
        return parameters[:, :0]

    def advance(self, x: Array, held: Held) -> tuple[Array, Array]:
        """The next state, and the state before each substep."""
        clock, held = jnp.arange(self.substeps), jax.tree.map(jnp.transpose, held)
        (end, _), visited = lanes.scan(partial(_onward, self), (), (x.T, held), clock, ())
        return end.T, visited.swapaxes(1, 2)

    def pull_back(self, visited: Array, held: Held, adjoint: Array, direct: Array) -> tuple[Array, Array]:
        """The adjoints of the state and the control, from that of the next state and `direct` ones of the visited."""
        carry = jax.tree.map(jnp.transpose, (adjoint, jnp.zeros_like(held.control), held))
        rows = visited.swapaxes(1, 2), direct.swapaxes(1, 2)
        (state, control, _), _ = lanes.scan(partial(_backward, self), (), carry, (), rows, reverse=True)
        return state.T, control.T

    def diverged(self, x: Any) -> Any:
        return ~(abs(x) < DIVERGED).all(axis=1)

    def substep(self, x: Array, held: Held) -> Array:
        dynamics: Snapshot = self.dynamics
        return dynamics(jnp.concatenate([x, held.parameters]), held.control, held.step).astype(x.dtype)


@dataclass(frozen=True)
class _OfModel(Mapped):
    """Its dynamics have a MuJoCo model."""

    def diverged(self, x: Any) -> Any:
        model = self.dynamics.model
        moves = abs(x[:, model.nq + model.jnt_dofadr[model.jnt_limited > 0]]) * model.opt.timestep
        return super().diverged(x) | (moves > WILDEST).any(axis=1)


@dataclass(frozen=True)
class Simulated(_OfModel):
    """Its dynamics are an `MjxStep`. In training, float32 is enough, and twice as fast."""

    dtype: ClassVar[str] = "float32"

    def derived(self, parameters: Array) -> Array:
        return in_lanes(partial(_derived, self), parameters) if self.dynamics.changes else parameters[:, :0]

    def substep(self, x: Array, held: Held) -> Array:
        changes = self.dynamics.changes
        return self.dynamics(
            x, held.control, *([changes.of(held.parameters), held.derived] if changes else [])
        )


@dataclass(frozen=True)
class InEngine(_OfModel):
    """Its dynamics are a `NativeEngine`."""

    has_adjoint: ClassVar[bool] = False

    def advance(self, x: Array, held: Held) -> tuple[Array, Array]:
        changes, controls = self.dynamics.changes, held.control[:, None].repeat(self.substeps, 1)
        starts = jnp.hstack([x, jax.vmap(changes.of)(held.parameters)]) if changes else x
        states = jax.vmap(partial(self.dynamics.path, hold=1), out_axes=1)(starts, controls)
        return states[-1], jnp.concatenate([x[None], states[:-1]])


def _onward(motion: Mapped, _: Any, carry: tuple[Array, Held], *__: Any) -> Any:
    return (motion.substep(*carry), carry[1]), carry[0]


def _backward(motion: Mapped, _: Any, carry: Any, __: Any, row: tuple[Array, Array]) -> Any:
    (adjoint, control, held), (x, direct) = carry, row
    _, pull = jax.vjp(lambda x, u: motion.substep(x, held._replace(control=u)), x, held.control)
    by_state, by_control = pull(adjoint)
    return (by_state + direct, control + by_control, held), ()


def _derived(motion: Simulated, parameters: Array) -> Array:
    return motion.dynamics.derived(motion.dynamics.changes.of(parameters).astype(motion.dtype))
