"""An arm as the body of a `Clear`. Its routine is in `proximity.py`.

As for any body, a contact keeps room for the motion between two points. Here that is only estimated, from the joints'
moves and their levers. The last check has a true bound.
"""

import copy
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms import proximity
from sbto_dist.arms.proximity import SIGHT, USUAL_LEVER, WITH_THE_WORLD
from sbto_dist.arms.robot import Robot
from sbto_dist.arms.suits import Suit
from sbto_dist.collision.bodies import Gap, within_sight
from sbto_dist.collision.broad_phase import Obstacles, Search, routine_of
from sbto_dist.collision.world import World

LEAST_SWERVE = 1e-4
"""Of the reach. It keeps the room smooth."""


class Leeway(NamedTuple):
    """What varies from one of an arm's problems to the next. All of it may be traced."""

    levers: Any
    """For each joint, the most that a unit of it brings any two things together."""
    room: Any = 1.0
    """It multiplies the squares of the joints' moves."""
    straight: Any = (0, 0)
    """How many of the first steps and of the last are on a line. The hand has no choice there, and needs no room."""
    gives: Any = (0.0, 0.0)
    """How far within the margin the loads may be on those."""


class Linkage:
    """A `Figure`, whose numbers are the angles. It is of use once it is `dressed`."""

    def __init__(self, robot: Robot) -> None:
        self.robot, self._count, self.bare = robot, len(robot.joints), self
        moved = np.array(
            [np.isin(np.arange(robot.model.njnt), robot.shapes.chain(link.body)) for link in robot.links],
            float,
        )
        self._pairs = a, b = np.array(robot.pairs, int).reshape(-1, 2).T
        self._signs = np.vstack([moved, moved[a] - moved[b]])
        """For each pair and joint: one if it moves the first alone, and minus one if the second."""
        self.suits: tuple[Suit, ...] = (*robot.suits, *[Suit("", ())] * len(robot.grips))
        self._own_levers = self._levers_of(self.suits)
        """Of each link, and of the origin of each load."""
        self.leeway = Leeway(self._of_pairs(self._own_levers).max(axis=0))
        self.witnesses = 1, self._count, 1
        self.search = Search(Linkage._nearest, self, 3, 2 * self._count + 3)

    def with_leeway(self, leeway: Leeway) -> "Linkage":
        other = copy.copy(self)
        other.leeway = leeway
        return other

    def __call__(self, x: Array) -> Array:
        return x[: self._count]

    def rows(self, nearest: Any, margin: Any, numbers: Array, t: Array, horizon: int) -> Array:
        """The speeds have no jumps, so a step's first point is left to the step before."""
        moves, count, least = jnp.diff(numbers, axis=0), self._count, LEAST_SWERVE * self.robot.reach
        spared = (t == horizon - 1) & (np.arange(len(moves)) == len(moves) - 1)
        weights, (straight, give) = (USUAL_LEVER * self.leeway.levers) ** 2, self._on_a_line(t, horizon)

        def levelled(moves: Array) -> Array:
            """The room levels off at the sight. A wild guess would else be near everything, and slow to judge."""
            excess = moves**2 @ weights / (2 * SIGHT * self.robot.reach) ** 2
            return moves**2 * jax.lax.rsqrt(1 + excess**2)[:, None]

        swerve = _uncurved(lambda bend: jnp.sqrt(weights @ bend**2 + least**2) / 8, moves[1] - moves[0])
        squares = jnp.where(spared, 0.0, self.leeway.room - straight)[:, None] * _uncurved(levelled, moves)
        inputs = jnp.hstack([numbers[1:], squares])

        def at(inputs: Array, swerve: Array) -> Array:
            outputs = nearest(jnp.concatenate([jnp.array([1.0, margin, give]), inputs]))
            found = outputs.reshape(-1, 3 + 2 * count)
            gaps = found[:, 0] + found[:, 3:] @ (inputs - jax.lax.stop_gradient(inputs))
            return swerve - _uncurved(partial(within_sight, sight=SIGHT * self.robot.reach), gaps)

        return jax.vmap(at)(inputs, jnp.where(spared | straight, 0.0, swerve)).ravel()

    def gap(self, nearest: Any, margin: Any, numbers: Array, t: Array, horizon: int) -> Gap:
        first = jnp.array([1.0, margin, self._on_a_line(t, horizon)[1]])
        found = nearest(jnp.concatenate([first, numbers, np.zeros(self._count)]))
        found = found.reshape(-1, 3 + 2 * self._count)[:, :3]
        size, pair, obstacle = jnp.where(
            found[0, 0] <= found[WITH_THE_WORLD, 0], found[0], found[WITH_THE_WORLD]
        )
        return Gap(size, margin, jnp.zeros(()), pair, obstacle, self.leeway.levers * numbers)

    def pair(self, part: int, obstacle: int, name_of: Callable[[int], str]) -> str:
        robot = self.robot
        if part >= len(robot.links):
            return " and ".join(self.suits[link].name for link in robot.pairs[part - len(robot.links)])
        if obstacle < 0:
            fixture = robot.links[part].fixtures.broad_phase.name_of(-1 - obstacle)
            return f"{self.suits[part].name} and the model's {fixture}"
        return f"{self.suits[part].name} and the World's {name_of(obstacle)}"

    def contacts(self, world: World, margin: float, angles: np.ndarray, give: Any = 0.0) -> np.ndarray:
        """(..., 3), with no JAX: the least gap, or zero if there is no contact, and whose it is."""
        both = self._nearest_of_each(world, margin, angles, give, 3)
        return np.where(both[..., :1] <= both[..., 3:4], both[..., :3], both[..., 3:])

    def gaps(self, world: World, margin: float, angles: np.ndarray, give: Any = 0.0) -> np.ndarray:
        """The first of those alone."""
        both = self._nearest_of_each(world, margin, angles, give, 1)
        return np.minimum(both[..., 0], both[..., 1])

    def _nearest_of_each(
        self, world: World, margin: float, angles: np.ndarray, give: Any, count: int
    ) -> np.ndarray:
        """So many numbers of the nearest contact with the world, and then of that between links."""
        inputs = np.zeros((*angles.shape[:-1], self.search.inputs))
        inputs[..., 1], inputs[..., 2], inputs[..., 3 : 3 + self._count] = margin, give, angles
        wanted = [row * (3 + 2 * self._count) + i for row in (0, WITH_THE_WORLD) for i in range(count)]
        return routine_of(self.search).run(world.broad_phase.tree(self.search), inputs, wanted)

    def _on_a_line(self, t: Array, horizon: int) -> tuple[Array, Array]:
        """Whether this step is, and its give."""
        (first, last), gives = self.leeway.straight, self.leeway.gives
        early, late = t < first, t >= horizon - last
        return early | late, jnp.where(early, gives[0], jnp.where(late, gives[1], 0.0))

    def _levers_of(self, suits: tuple[Suit, ...]) -> np.ndarray:
        return np.array([*map(self.robot.levers, self.robot.links, (suit.centres for suit in suits))])

    def _of_pairs(self, levers: Any) -> Any:
        """From those of the links by the model's joints, to those of all that may touch by the arm's."""
        own = np.eye(len(levers))
        both = np.vstack([own, own[self._pairs[0]] + own[self._pairs[1]]])
        return (both @ levers * np.abs(self._signs)) @ np.abs(self.robot.gears)

    def _nearest(self, obstacles: Obstacles, inputs: Array) -> Array:
        return proximity.nearest(
            self.robot, self._signs[: len(self._own_levers)], self._own_levers, obstacles, inputs
        )


@lru_cache(maxsize=8)
def dressed(bare: Linkage, suits: tuple[Suit, ...]) -> Linkage:
    """With a suit for each of its links."""
    other = bare.with_leeway(Leeway(bare._of_pairs(bare._levers_of(suits)).max(axis=0)))
    trees = [each for suit in suits for tree in suit.trees for each in (tree, np.append(1, tree[0, 1:]))]
    other.suits, other.search = suits, bare.search.with_trees(trees)
    return other


def _uncurved(function: Callable[[Array], Array], at: Array) -> Array:
    """With its slopes alone. Its second derivatives would be half of all that is compiled."""
    held = jax.lax.stop_gradient(at)
    return jnp.add(*jax.jvp(function, (held,), (at - held,)))
