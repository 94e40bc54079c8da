"""What is asked of an arm, checked and in the frame of its root."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sbto_dist import checks
from sbto_dist.arms.poses import Poses
from sbto_dist.arms.torques import Burden
from sbto_dist.collision.geoms import Placing
from sbto_dist.problem.space import StepGrid

STEPS, STEPS_VIA, STEPS_STRAIGHT = 24, 16, 7
"""Of a motion; of each leg of one with waypoints; and of a straight end. More would save under 1% of its time."""

Aim = Any
"""Angles, or `Poses`."""


class StraightEnd(NamedTuple):
    """An end of a motion at which some links keep their rotations, and move along their own z."""

    length: Any
    poses: tuple[Poses, ...]
    """At the very end, for each of the goals."""
    give: Any = 0.0
    """How far within the margin a load may be on it."""


class Move(NamedTuple):
    """Its form as a tree is compiled in, and its leaves are data."""

    x0: Any
    """(2 or 3, n): the angles, the speeds, and the accelerations if they are states."""
    goals: tuple[Aim, ...]
    """Any will do."""
    end: Any
    """Angles at a goal, or the start's if none are known."""
    via: tuple[Aim, ...]
    keep: tuple[Any, ...]
    retreat: StraightEnd | None
    approach: StraightEnd | None
    base: Placing
    burden: Burden | None
    levers: Any = None

    @property
    def start(self) -> Any:
        return self.x0[0]

    @property
    def links(self) -> tuple[str, ...]:
        """Those that something holds to at every instant."""
        lines = [link for end in (self.retreat, self.approach) if end for link in end.poses[0].links]
        return tuple(dict.fromkeys([*(each.link for each in self.keep if hasattr(each, "link")), *lines]))

    @property
    def straight_steps(self) -> tuple[int, int]:
        return STEPS_STRAIGHT * (self.retreat is not None), STEPS_STRAIGHT * (self.approach is not None)

    @property
    def grid(self) -> StepGrid:
        first, last = self.straight_steps
        free = [STEPS_VIA] * (len(self.via) + 1) if self.via else [STEPS]
        return StepGrid(tuple(filter(None, [first, *free, last])), len(self.x0) > 2)

    def flattened(self) -> tuple[np.ndarray, "MoveForm"]:
        leaves, tree = jax.tree.flatten(self)
        return np.concatenate([*map(np.ravel, leaves)]), MoveForm(tree, tuple(map(np.shape, leaves)))


class MoveForm(NamedTuple):
    """All of a `Move` but its numbers. It is hashable."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    def filled(self, numbers: Any) -> Move:
        """They were checked as they were given, and may be traced."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        leaves = (
            numbers[a:b].reshape(shape) for a, b, shape in zip([0, *ends], ends, self.shapes, strict=False)
        )
        with checks.tracing_a_query({}):
            return jax.tree.unflatten(self.tree, leaves)
