"""An arm as the body of a `Clear`. Its routine places the links, and gives the nearest contacts with their slopes.

As for any body, a contact keeps room for the motion between two points. Here that is only estimated, from the joints'
moves and their levers. The last check has a true bound.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms.robot import Robot, Skin
from sbto_dist.collision.bodies import Gap, within_sight
from sbto_dist.collision.broad_phase import Obstacles, Search, routine_of
from sbto_dist.collision.contacts import inserted, length_and_direction, to_prism
from sbto_dist.collision.geoms import Placing
from sbto_dist.collision.pieces import Prism
from sbto_dist.collision.world import World
from sbto_dist.lanes.walks import walk
from sbto_dist.physics.frames import Frames

WITH_THE_WORLD, WITH_ITSELF = 3, 2
"""The contacts that become rows, at each point. They are picked apart, as some links are always near each other."""
SIGHT = 0.08
"""Of the arm's reach."""
USUAL_LEVER = 0.9
"""Of the longest. The joints' moves are added as if at right angles; at 0.6, a finger often cuts a table's edge."""
LEAST_SWERVE = 1e-4
"""Of the reach. It keeps the room smooth."""


class Touch(NamedTuple):
    gap: Any
    pair: Any
    """The number of a link, or past those, of two links."""
    obstacle: Any
    """Below zero for a link's fixtures."""
    room: Any
    point: Any
    normal: Any


class Linkage:
    """A `Figure`, whose numbers are the angles."""

    def __init__(self, robot: Robot) -> None:
        self.robot, self._count = robot, len(robot.joints)
        levers = np.array([*map(robot.levers, robot.links)])
        moved = np.array(
            [np.isin(np.arange(robot.model.njnt), robot.shapes.chain(link.body)) for link in robot.links],
            float,
        )
        a, b = np.array(robot.pairs, int).reshape(-1, 2).T
        self._signs = np.vstack([moved, moved[a] - moved[b]])
        """For each pair and joint: one if it moves the first alone, and minus one if the second."""
        self._levers = (np.vstack([levers, levers[a] + levers[b]]) * np.abs(self._signs)) @ np.abs(
            robot.gears
        )
        self._weights = (USUAL_LEVER * self._levers) ** 2
        self.levers = self._levers.max(axis=0)
        self._room: Any = 1.0
        self.witnesses = 1, self._count, 1
        self.search = Search(Linkage._nearest, self, 3, 2 * self._count + 2)

    def with_room(self, room: Any) -> "Linkage":
        """The same, with the squares of the joints' moves taken so many times. That may be traced."""
        other = copy.copy(self)
        other._room = room
        return other

    def __call__(self, x: Array) -> Array:
        return x[: self._count]

    def rows(self, nearest: Any, margin: Any, numbers: Array, first: Array, last: Array) -> Array:
        """The speeds have no jumps, so a step's first point is left to the step before."""
        moves, count, least = jnp.diff(numbers, axis=0), self._count, LEAST_SWERVE * self.robot.reach
        spared = last & (np.arange(len(moves)) == len(moves) - 1)
        swerve = jnp.sqrt(self._weights.max(axis=0) @ (moves[1] - moves[0]) ** 2 + least**2) / 8
        # The room levels off at the sight. A wild guess would else be near everything, and slow to judge.
        excess = moves**2 @ self._weights.max(axis=0) / (2 * SIGHT * self.robot.reach) ** 2
        squares = self._room * moves**2 / jnp.sqrt(1 + excess**2)[:, None]
        inputs = jnp.hstack([numbers[1:], jnp.where(spared[:, None], 0.0, squares)])

        def at(inputs: Array, swerve: Array) -> Array:
            outputs = nearest(jnp.concatenate([jnp.array([1.0, margin]), inputs]))
            found = outputs.reshape(-1, 3 + 2 * count)
            gaps = found[:, 0] + found[:, 3:] @ (inputs - jax.lax.stop_gradient(inputs))
            return swerve - within_sight(gaps, SIGHT * self.robot.reach)

        return jax.vmap(at)(inputs, jnp.where(spared, 0.0, swerve)).ravel()

    def gap(self, nearest: Any, margin: Any, numbers: Array) -> Gap:
        inputs = jnp.concatenate([jnp.array([1.0, margin]), numbers, np.zeros(self._count)])
        found = nearest(inputs).reshape(-1, 3 + 2 * self._count)[:, :3]
        size, pair, obstacle = jnp.where(
            found[0, 0] <= found[WITH_THE_WORLD, 0], found[0], found[WITH_THE_WORLD]
        )
        return Gap(size, margin, jnp.zeros(()), pair, obstacle, self.levers * numbers)

    def pair(self, part: int, obstacle: int, name_of: Callable[[int], str]) -> str:
        robot = self.robot
        if part >= len(robot.links):
            return " and ".join(map(robot.link_name, robot.pairs[part - len(robot.links)]))
        if obstacle < 0:
            fixture = robot.links[part].fixtures.broad_phase.name_of(-1 - obstacle)
            return f"{robot.link_name(part)} and the model's {fixture}"
        return f"{robot.link_name(part)} and the World's {name_of(obstacle)}"

    def contacts(self, world: World, margin: float, angles: np.ndarray) -> np.ndarray:
        """(..., 3), with no JAX: the least gap, or zero if there is no contact, and whose it is."""
        inputs = np.zeros((*angles.shape[:-1], self.search.inputs))
        inputs[..., 1], inputs[..., 2 : 2 + self._count] = margin, angles
        outputs = routine_of(self.search).run(world.broad_phase.tree(3), inputs)
        ours, theirs = (outputs[..., row * (3 + 2 * self._count) :][..., :3] for row in (0, WITH_THE_WORLD))
        return np.where(ours[..., :1] <= theirs[..., :1], ours, theirs)

    def _nearest(self, obstacles: Obstacles, inputs: Array) -> Array:
        """From the sight, the margin, the angles and their moves squared: the contacts' gaps, names and slopes."""
        robot, margin, sight = self.robot, inputs[1], inputs[0] * SIGHT * self.robot.reach
        angles, squares = jnp.split(inputs[2:], 2)
        frames, travels = Frames(robot.model, robot.qpos(angles)), self._weights @ squares / 4
        placed = [frames.of("body", link.body) for link in robot.links]
        outer, inner = (
            Touch._make([jnp.full(k, sight), *-jnp.ones((2, k)), jnp.ones(k), *jnp.zeros((2, k, 3))])
            for k in (WITH_THE_WORLD, WITH_ITSELF)
        )
        for number, (link, frame) in enumerate(zip(robot.links, placed, strict=True)):
            if link.skin.exceptions or not link.skin.may_touch:
                name = partial(_in_the_world, link.skin)
                outer = _with_obstacles(
                    outer, obstacles, name, number, link.outer, frame, margin, travels[number]
                )
            if link.fixtures.solids:
                fixtures = link.fixtures.broad_phase.obstacles()
                outer = _with_obstacles(
                    outer, fixtures, _fixture, number, link.tree, frame, margin, travels[number]
                )
        for number, (a, b) in enumerate(robot.pairs, len(robot.links)):
            trees = robot.links[a].tree, robot.links[b].tree
            inner = _with_link(inner, number, trees, placed[a], placed[b], margin, travels[number])

        found = Touch(*map(jnp.concatenate, zip(outer, inner, strict=True)))
        chosen = 1.0 * (found.pair[:, None] == np.arange(len(self._signs)))
        wrenches = jnp.hstack([found.normal, jnp.cross(found.point, found.normal)])
        twists = jnp.stack([frames.twist(joint) for joint in range(robot.model.njnt)])
        slopes = ((chosen @ self._signs) * (wrenches @ twists.T)) @ robot.gears
        return jnp.column_stack(
            [*found[:3], slopes, chosen @ self._weights / (-8 * found.room[:, None] - 1e-300)]
        ).ravel()


def _in_the_world(skin: Skin, piece: Array) -> tuple[Array, Any]:
    """Its number in a `Touch`, and whether the link must keep clear of it."""
    return piece, jnp.any(piece == np.array(skin.exceptions)) == skin.may_touch if skin.exceptions else True


def _fixture(piece: Array) -> tuple[Array, Any]:
    return -1 - piece, True


def _within(offset: Array, reach: Array) -> Array:
    return offset @ offset <= jnp.where(reach > 0, reach, 0.0) ** 2


def _with_obstacles(
    found: Touch,
    obstacles: Obstacles,
    named: Callable[[Array], tuple[Array, Any]],
    number: int,
    tree: np.ndarray,
    frame: Placing,
    margin: Array,
    travel: Array,
) -> Touch:
    """`travel` is the square of half of it."""
    spare, centre = margin + jnp.sqrt(travel), frame.position + frame.rotation @ tree[0, 1:4]

    def with_piece(found: Touch, obstacle: Array, piece: Prism) -> Touch:
        piece = piece._replace(
            centre=(piece.centre - frame.position) @ frame.rotation, axes=piece.axes @ frame.rotation
        )
        half, (obstacle, counts) = piece.half + piece.rim * np.array([1.0, 1, 0]), named(obstacle)

        def near(found: Touch, ball: Array) -> Array:
            beyond = jnp.abs(piece.axes @ (ball[:3] - piece.centre)) - half
            return _within(
                jnp.where(beyond > 0, beyond, 0.0), found.gap[-1] + ball[3] + (spare + piece.radius)
            )

        def with_ball(found: Touch, ball: Array) -> Touch:
            (gap, point, normal), room = to_prism(ball[:3], piece), jnp.sqrt((ball[3] + margin) ** 2 + travel)
            placed = frame.position + frame.rotation @ point, frame.rotation @ normal
            gap = jnp.where(counts, gap - room, np.inf)
            return inserted(found, Touch(gap, float(number), obstacle, room, *placed))

        return walk(tree, near, with_ball, found)

    return obstacles.fold(centre, centre, lambda found: found.gap[-1] + tree[0, 4] + spare, with_piece, found)


def _with_link(
    found: Touch,
    number: int,
    trees: tuple[np.ndarray, np.ndarray],
    a: Placing,
    b: Placing,
    margin: Array,
    travel: Array,
) -> Touch:
    spare, (_, *root, radius) = margin + jnp.sqrt(travel), trees[1][0]
    other = (b.position + b.rotation @ np.array(root) - a.position) @ a.rotation

    def with_ball(found: Touch, own: Array) -> Touch:
        point = a.position + a.rotation @ own[:3]
        local = (point - b.position) @ b.rotation

        def with_other(found: Touch, ball: Array) -> Touch:
            distance, normal = length_and_direction(local - ball[:3])
            room = jnp.sqrt((own[3] + ball[3] + margin) ** 2 + travel)
            return inserted(
                found, Touch(distance - room, float(number), 0.0, room, point, b.rotation @ normal)
            )

        def near(found: Touch, ball: Array) -> Array:
            return _within(local - ball[:3], found.gap[-1] + ball[3] + (own[3] + spare))

        return walk(trees[1], near, with_other, found)

    return walk(
        trees[0],
        lambda found, own: _within(own[:3] - other, found.gap[-1] + own[3] + radius + spare),
        with_ball,
        found,
    )
