"""An arm's routine: it places the links, and gives the nearest contacts with their slopes.

Links and pairs of links are rows that it loops over, so its code grows only with the chain that places them.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms.robot import Robot
from sbto_dist.arms.suits import WIDTH, Skin
from sbto_dist.collision.broad_phase import Obstacles
from sbto_dist.collision.contacts import inserted, length_and_direction, to_prism
from sbto_dist.collision.geoms import Placing
from sbto_dist.collision.pieces import Prism
from sbto_dist.lanes.walks import Annexed, for_each, shelved, walk, where_needed
from sbto_dist.physics.frames import Frames, Joint

WITH_THE_WORLD, WITH_ITSELF = 3, 2
"""The contacts that become rows, at each point. They are picked apart, as some links are always near each other."""
SIGHT = 0.08
"""Of the arm's reach."""
USUAL_LEVER = 0.9
"""Of the longest. The joints' moves are added as if at right angles; at 0.6, a finger often cuts a table's edge."""


class Touch(NamedTuple):
    gap: Any
    pair: Any
    """The number of a link, or past those, of two links."""
    obstacle: Any
    """Below zero for a link's fixtures. For two links, their numbers as the digits of one."""
    room: Any
    point: Any
    normal: Any


class _LinkState(NamedTuple):
    """Within the routine."""

    frame: Placing
    root: Array
    """The ball round all of its own."""
    moved: Any
    levers: Any


def nearest(
    robot: Robot, moved: np.ndarray, levers: np.ndarray, obstacles: Obstacles, inputs: Array
) -> Array:
    """From the sight, margin, give, angles and their moves squared: the contacts' gaps, names and slopes.

    For each link and joint, `moved` says whether the one moves the other. A load's `levers` are those of its origin.
    """
    sight, (angles, squares) = inputs[0] * SIGHT * robot.reach, jnp.split(inputs[3:], 2)
    frames, links = Frames(robot.model, robot.qpos(angles)), []
    hinges = robot.model.jnt_type == Joint.mjJNT_HINGE.value
    for number, link in enumerate(robot.links):
        root = _Balls.of(obstacles, 2 * number).root
        extent = jnp.linalg.norm(root[:3]) + root[3] if number >= len(robot.suits) else 0.0
        own = levers[number] + extent * (moved[number] * hinges)
        links.append(_LinkState(frames.of("body", link.body), root, moved[number], own))
    posed = _Posed(robot, obstacles, links, inputs[1], squares)
    outer = posed.with_worlds(_none(WITH_THE_WORLD, sight), inputs[2])
    inner = posed.with_itself(_none(WITH_ITSELF, sight))
    found = Touch(*map(jnp.concatenate, zip(outer, inner, strict=True)))
    twists = jnp.stack([frames.twist(joint) for joint in range(robot.model.njnt)])
    # With no sight, only the gaps are wanted.
    none = jnp.zeros((len(found.gap), 2 * len(angles)))
    slopes = where_needed(sight > 0, lambda _: posed.slopes(found, twists), none)
    return jnp.column_stack([*found[:3], slopes]).ravel()


class _Posed:
    def __init__(
        self, robot: Robot, obstacles: Obstacles, links: list[_LinkState], margin: Array, squares: Array
    ) -> None:
        self._robot, self._obstacles, self._margin, self._squares = robot, obstacles, margin, squares
        self._links, self._link, self._levers = (
            links,
            shelved(links),
            jnp.stack([link.levers for link in links]),
        )

    def with_worlds(self, found: Touch, give: Array) -> Touch:
        """The problem's, and the model's fixtures. Only a load has the `give`."""
        links, numbers = self._robot.links, np.arange(len(self._links))
        rows = np.column_stack([numbers, numbers >= len(self._robot.suits)]).astype(float)

        def visit(world: Obstacles, named: Any, side: int, found: Touch, row: Array) -> Touch:
            link, balls = self._link(row[0]), _Balls.of(self._obstacles, 2 * row[0] + side)
            rest = link.frame, self._margin, row[1] * give, self._travel(link.levers, link.moved)
            return _with_obstacles(found, world, named, row[0], balls, *rest)

        for skin, members in _grouped(link.skin._replace(padding=0.0, scale=1.0) for link in links):
            if skin.exceptions or not skin.may_touch:
                own = partial(visit, self._obstacles, partial(_in_the_world, skin), 1)
                found = for_each(rows[members], _always, own, found)
        for fixtures, members in _grouped(link.fixtures for link in links):
            if fixtures.solids:
                own = partial(visit, fixtures.broad_phase.obstacles(), _fixture, 0)
                found = for_each(rows[members], _always, own, found)
        return found

    def with_itself(self, found: Touch) -> Touch:
        count, pairs = len(self._links), np.array(self._robot.pairs, float).reshape(-1, 2)
        spare = self._margin + jnp.sqrt(self._travel(2 * self._levers.max(axis=0), 1.0))
        ball = shelved(
            [jnp.append(at.position + at.rotation @ root[:3], root[3]) for at, root, *_ in self._links]
        )

        def near(found: Touch, row: Array) -> Array:
            a, b = ball(row[1]), ball(row[2])
            return _within(a[:3] - b[:3], found.gap[-1] + a[3] + b[3] + spare)

        def visit(found: Touch, row: Array) -> Touch:
            a, b = self._link(row[1]), self._link(row[2])
            ours = _Balls(self._obstacles.annexed(4 * row[1], WIDTH), a.root)
            theirs = _Balls(self._obstacles.annexed(4 * row[2], WIDTH), b.root)
            names, travel = (
                (row[0], count * row[1] + row[2]),
                self._travel(a.levers + b.levers, a.moved - b.moved),
            )
            return _with_link(found, names, ours, theirs, a.frame, b.frame, self._margin, travel)

        return for_each(np.column_stack([count + np.arange(len(pairs)), pairs]), near, visit, found)

    def slopes(self, found: Touch, twists: Array) -> Array:
        """By the angles, and by their moves squared."""
        count, moved = len(self._links), np.array([link.moved for link in self._links])
        own, first = found.pair >= count, jnp.floor((found.obstacle + 0.5) / count)
        both = jnp.where(own, first, found.pair), jnp.where(own, found.obstacle - count * first, -1.0)
        a, b = (1.0 * (each[:, None] == np.arange(count)) for each in both)
        signs, wrenches = (a - b) @ moved, jnp.hstack([found.normal, jnp.cross(found.point, found.normal)])
        by_moves = self._weights((a + b) @ self._levers, signs) / (-8 * found.room[:, None] - 1e-300)
        return jnp.hstack([(signs * (wrenches @ twists.T)) @ self._robot.gears, by_moves])

    def _weights(self, levers: Array, signs: Any) -> Array:
        return (USUAL_LEVER * (levers * jnp.abs(signs)) @ np.abs(self._robot.gears)) ** 2

    def _travel(self, levers: Array, signs: Any) -> Array:
        """The square of half of it."""
        return self._weights(levers, signs) @ self._squares / 4


def _none(count: int, sight: Array) -> Touch:
    return Touch._make(
        [jnp.full(count, sight), *-jnp.ones((2, count)), jnp.ones(count), *jnp.zeros((2, count, 3))]
    )


def _grouped(kinds: Iterable[Any]) -> Iterable[tuple[Any, list[int]]]:
    """Each distinct one, with its places."""
    groups: dict[Any, list[int]] = {}
    for place, kind in enumerate(kinds):
        groups.setdefault(kind, []).append(place)
    return groups.items()


def _always(*_: Any) -> Array:
    return jnp.array(True)


class _Balls(NamedTuple):
    """One of a suit's trees, within the routine."""

    tree: Annexed
    root: Array

    @classmethod
    def of(cls, obstacles: Obstacles, number: Any) -> "_Balls":
        """Each is followed by a tree of its root alone."""
        tree, root = (obstacles.annexed(2 * number + i, WIDTH) for i in range(2))
        return cls(tree, walk(root, _always, lambda _, row: row, jnp.zeros(WIDTH - 1)))


def _in_the_world(skin: Skin, piece: Array) -> tuple[Array, Any]:
    """Its number in a `Touch`, and whether the link must keep clear of it."""
    if not skin.exceptions:
        return piece, True
    firsts, lasts = np.transpose(skin.exceptions)
    return piece, jnp.any((piece >= firsts) & (piece <= lasts)) == skin.may_touch


def _fixture(piece: Array) -> tuple[Array, Any]:
    return -1 - piece, True


def _within(offset: Array, reach: Array) -> Array:
    return offset @ offset <= jnp.where(reach > 0, reach, 0.0) ** 2


def _with_obstacles(
    found: Touch,
    obstacles: Obstacles,
    named: Callable[[Array], tuple[Array, Any]],
    number: Array,
    balls: _Balls,
    frame: Placing,
    margin: Array,
    give: Any,
    travel: Array,
) -> Touch:
    spare, centre = margin - give + jnp.sqrt(travel), frame.position + frame.rotation @ balls.root[:3]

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
            gap = jnp.where(counts, gap - room + give, np.inf)
            return inserted(found, Touch(gap, number, obstacle, room, *placed))

        return walk(balls.tree, near, with_ball, found)

    return obstacles.fold(
        centre, centre, lambda found: found.gap[-1] + balls.root[3] + spare, with_piece, found
    )


def _with_link(
    found: Touch,
    names: tuple[Array, Array],
    ours: _Balls,
    theirs: _Balls,
    a: Placing,
    b: Placing,
    margin: Array,
    travel: Array,
) -> Touch:
    spare, radius = margin + jnp.sqrt(travel), theirs.root[3]
    other = (b.position + b.rotation @ theirs.root[:3] - a.position) @ a.rotation

    def with_ball(found: Touch, own: Array) -> Touch:
        point = a.position + a.rotation @ own[:3]
        local = (point - b.position) @ b.rotation

        def with_other(found: Touch, ball: Array) -> Touch:
            distance, normal = length_and_direction(local - ball[:3])
            room = jnp.sqrt((own[3] + ball[3] + margin) ** 2 + travel)
            return inserted(found, Touch(distance - room, *names, room, point, b.rotation @ normal))

        def near(found: Touch, ball: Array) -> Array:
            return _within(local - ball[:3], found.gap[-1] + ball[3] + (own[3] + spare))

        return walk(theirs.tree, near, with_other, found)

    return walk(
        ours.tree,
        lambda found, own: _within(own[:3] - other, found.gap[-1] + own[3] + radius + spare),
        with_ball,
        found,
    )
