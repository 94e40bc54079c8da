"""A move's goals and waypoints as constraints. Of several goals, the one that is nearest counts."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms.move import Aim, Move
from sbto_dist.arms.poses import Poses, placed, skew
from sbto_dist.arms.reaching import parts_in
from sbto_dist.arms.robot import Robot
from sbto_dist.problem import Equality, TerminalEquality, TerminalInequality
from sbto_dist.problem.constraints import OfItsSteps

SIDE = "side"
"""How the name of an inequality ends. Half a turn from a pose has no skew either, and this rules it out."""


class Arrivals(NamedTuple):
    robot: Robot
    locked: np.ndarray
    move: Move

    def at_the_end(self, all_bound: bool) -> list[Any]:
        """A user's further constraints may need the joints that have no part in a pose, so not `all` are `bound`."""
        move, n = self.move, len(self.locked)
        misses = [self._misses(goal, "the goal") for goal in move.goals]
        if all_bound and isinstance(goal := move.goals[0], Poses):
            idle = np.flatnonzero(~(parts_in(self.robot, goal) | self.locked))
            misses[0] |= {"the goal": lambda x: (x[:n] - move.end)[idle]} if len(idle) else {}

        def rows(name: str, x: Array) -> Array:
            lacking = -np.ones(1) if name.endswith(SIDE) else np.zeros(1)
            return self.of_the_nearest(x, [own[name](x) if name in own else lacking for own in misses])

        found = [
            (TerminalInequality if name.endswith(SIDE) else TerminalEquality)(partial(rows, name), name)
            for name in dict.fromkeys(name for own in misses for name in own)
        ]
        rates = np.flatnonzero(np.tile(~self.locked, len(move.x0) - 1))
        return found + [TerminalEquality(lambda x: x[n:][rates], "at rest")] * bool(len(rates))

    def on_the_way(self) -> Iterator[Any]:
        steps = self.move.grid.ends[self.move.retreat is not None :]
        for number, (aim, step) in enumerate(zip(self.move.via, steps, strict=False)):
            for name, rows in self._misses(aim, f"via[{number}]").items():
                kind = OfItsSteps if name.endswith(SIDE) else Equality
                yield kind(lambda x, *_, rows=rows: rows(x), int(step), name)

    def of_the_nearest(self, x: Array, values: list[Any]) -> Array:
        """From a value for each goal. A short one is repeated to the length of the others."""

        def distance(goal: Aim) -> Any:
            parts = {name: rows(x) for name, rows in self._misses(goal, "").items() if "rotation" not in name}
            return sum(jnp.sum(own + 3 if name.endswith(SIDE) else own**2) for name, own in parts.items())

        if len(values) == 1:
            return values[0]
        nearest = jnp.argmin(jnp.array([*map(distance, self.move.goals)]))
        alike = [jnp.resize(each, max(map(np.shape, values))) for each in values]
        return jnp.select([nearest == i for i in range(len(values))], alike)

    def _misses(self, aim: Aim, name: str) -> dict[str, Callable[[Array], Array]]:
        n, moving = len(self.locked), np.flatnonzero(~self.locked)
        if not isinstance(aim, Poses):
            return {name: lambda x: (x[:n] - aim)[moving]} if len(moving) else {}
        turned, frame = [pose for pose in aim.each if pose.rotation is not None], partial(placed, self.robot)

        def positions(x: Array) -> Array:
            return jnp.concatenate([frame(pose.link, x[:n]).position - pose.position for pose in aim.each])

        def turns(function: Callable[[Array], Array], x: Array) -> Array:
            return jnp.hstack([function(frame(own.link, x[:n]).rotation.T @ own.rotation) for own in turned])

        parts: dict[str, Any] = {"position": positions}
        if turned:
            parts |= {"rotation": partial(turns, skew), SIDE: partial(turns, lambda turn: -jnp.trace(turn))}
        return {f"{name}'s {part}": rows for part, rows in parts.items()}
