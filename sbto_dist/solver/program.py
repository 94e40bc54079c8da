"""What the interior-point method solves: a chain of stages, in variables that are scaled to about one.

A stage maps (state z, control v) to the next state, a cost and rows c. Each row is elastic:

    c + slack - excess = 0        slack, excess > 0

The excess costs `penalty` a unit, and so does an equality's slack. So every linearisation is feasible,
redundant rows do no harm, and an inequality that must be touched still has an interior.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Outputs(NamedTuple):
    next_state: Array
    cost: Array
    rows: Array
    kinks: Array
    """The slope of each rounded kink."""


class Layout(NamedTuple):
    """The static sizes of a stage."""

    states: int
    lower: tuple[int, ...]
    """The controls that have a lower bound."""
    upper: tuple[int, ...]
    equality: tuple[bool, ...]
    """For each row."""
    kinks: int
    picked: tuple[int, ...] = ()
    """The size of what is picked from each world."""
    restores: bool = True
    """Whether feasibility may be restored. That is most of the Riccati recursion's code."""

    @property
    def bounds(self) -> int:
        return len(self.lower) + len(self.upper)

    @property
    def duals(self) -> int:
        return self.states + self.bounds + 3 * len(self.equality) + self.kinks


class Limits(NamedTuple):
    low: Any
    high: Any

    def gaps(self, layout: Layout, control: Array) -> Array:
        """The distance to each finite bound."""
        lower, upper = np.array(layout.lower, int), np.array(layout.upper, int)
        return jnp.concatenate([(control - self.low)[lower], (self.high - control)[upper]])


class Stage(Protocol):
    """Hashable, so that its kernels are compiled once."""

    @property
    def layout(self) -> Layout: ...

    def __call__(
        self, shared: Any, step: Any, duals: Array, state: Array, control: Array, picked: Any = (), /
    ) -> Outputs:
        """For one sample. `duals` are the kinks'. It is quicker if it is given what `pick` gives."""

    def pick(self, shared: Any, step: Any, state: Array, control: Array, /) -> tuple[Array, ...]:
        """The nearest contacts with each world."""

    def curved(self, outputs: Outputs) -> Outputs:
        """Those of the outputs whose second derivatives count; the others as zeros."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Segment:
    """One stage, repeated."""

    stage: Stage = field(metadata={"static": True})
    shared: Any
    steps: Any
    """A pytree whose leaves have one entry a step."""
    limits: Limits


class InstanceData(NamedTuple):
    """What differs from plan to plan in a family. Each array has the plans first, or in a `Program` the lanes last."""

    query: Any
    start: Any
    limits: tuple[Limits, ...]
    """For each segment."""


class Program(NamedTuple):
    segments: tuple[Segment, ...]
    start: Any
    """The first state."""
    smoothing: Any
    """One where a state is the width by which kinks are rounded, which falls with the barrier; else zero."""
    steps: Any
    barriers: Any
    """How many bounds and inequalities there are, over all steps."""
    precision: Any
    """The violation that the functions' own rounding may force."""
    instances: InstanceData | None = None
    """If given, it takes the place of the start, the limits and the query that the lanes would share."""


class BarrierParameters(NamedTuple):
    """What defines one lane's Newton system."""

    cost: Array
    """1, or 0 to seek feasibility alone."""
    barrier: Array
    penalty: Array
    regularisation: Array
    curvature: Array
    """The share of the constraints' second derivatives to use."""
    size: Array
    """Of the cost."""
    compliance: Array
    """While feasibility is restored, a defect d of the dynamics costs d^2 / (2 compliance). Otherwise zero."""


def bound_signs(layout: Layout, controls: int) -> np.ndarray:
    """The derivative of `Limits.gaps`."""
    identity = np.eye(controls)
    return np.concatenate([identity[list(layout.lower)], -identity[list(layout.upper)]])
