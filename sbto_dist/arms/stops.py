"""Where a move's legs may end: angles for its poses and along its lines, each clear and within what is kept."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.arms import rig as rigs
from sbto_dist.arms.linkage import Linkage
from sbto_dist.arms.move import Aim, Move, StraightEnd
from sbto_dist.arms.poses import Poses
from sbto_dist.arms.reaching import TURN, if_singular, nearest_turn, other_ways, parts_in, solutions
from sbto_dist.arms.refining import RESTING, refined
from sbto_dist.collision.world import World
from sbto_dist.errors import ProblemError
from sbto_dist.problem.space import ConfigurationSpace, Stops
from sbto_dist.propose.journeys import least_time
from sbto_dist.propose.two_trees import Space

SEEDS, NEARBY = 48, 0.7
"""From which a pose's angles are sought. Every third is near the angles before, by this deviation."""
GROUPS = 3
"""Of a pose's solutions, that are tried in turn."""
LINE_POINTS, LARGEST_JUMP = 8, 0.7
"""Of a straight end's path; and the move from one to the next that shows a singularity."""
REFINED = 3
"""The solutions at which finer balls are made, if none is clear without."""
LOOSE = 0.25
"""In the finest bulges: what a load is given on a straight end, beyond what it needs at rest."""
HAIR = 1e-9
"""By which an end may break a constraint."""


class Option(NamedTuple):
    """A way to meet one of a move's goals."""

    move: Move
    """With that goal alone."""
    stops: Stops
    roundabout: bool
    """Whether that goal has a quicker option."""
    least_time: float


class StopFinder:
    """Its `linkage` gets finer balls wherever an end needs them."""

    def __init__(self, rig: rigs.Rig, linkage: Linkage, world: World, move: Move) -> None:
        self._rig, self.linkage, self._world, self._robot = rig, linkage, world, rig.robot
        self._statics, self._numbers = rig.statics(move)
        self._touch = (rig.margin + RESTING * rig.robot.shapes.finest) * bool(rig.robot.grips)
        self.declared: ConfigurationSpace = rig.envelope._replace(
            grid=move.grid, onto=self._statics.onto(self._numbers)
        )
        self._require("the start", move.x0, move.retreat)
        self._first = None
        if move.retreat:
            self._first = self._line("retreat", move.start[None], move.retreat)[0]
            move = move._replace(retreat=self._given(move.retreat, move.start))
        self._move = move
        for number, aim in enumerate(move.via):
            if not isinstance(aim, Poses):
                self._require(f"via[{number}]", self._at_rest(aim), None, still=False)

    def space(self, stops: Stops | None = None) -> Space:
        def clear(angles: np.ndarray) -> np.ndarray:
            return self._gaps(angles) >= 0

        space = Space.of(self.declared, self._move.start, clear, rigs.PATHS)
        return space.reaching(np.vstack([self._move.start, stops.goals, *stops.via])) if stops else space

    def options(self, rng: np.random.Generator, refused: list[ProblemError]) -> list[Option]:
        """For all the goals. The errors of those that cannot be met are added to `refused`."""
        move, via, found = self._move, list[np.ndarray](), list[Option]()
        last = move.start if self._first is None else self._first[-1]
        for number, aim in enumerate(move.via):
            last = self._angles(f"via[{number}]", aim, last, None, rng)[0] if isinstance(aim, Poses) else aim
            via.append(last)
        for number in range(len(move.goals)):
            try:
                found += self._options(number, Stops(last, tuple(via), self._first), rng)
            except ProblemError as error:
                refused.append(error)
        if not found:
            raise refused[0]
        return found

    def stops(self, rng: np.random.Generator) -> Stops:
        """The first choice for each goal, together."""
        own = [each.stops for each in self.options(rng, []) if not each.roundabout]
        lasts: Any = None if own[0].lasts is None else np.vstack([each.lasts for each in own])  # type: ignore[misc]
        return own[0]._replace(goals=np.vstack([each.goals for each in own]), lasts=lasts)

    def whole_move(self) -> Move:
        """With all its goals. A pose that is out of reach is left to the solver, whose constraints may be others."""
        move, options = self._move, list[Option]()
        posed = any(isinstance(aim, Poses) for aim in (*move.goals, *move.via))
        with suppress(*[ProblemError] * posed):
            options = self.options(np.random.default_rng(0), [])
        gives = [each.move.approach.give for each in options if each.move.approach]
        approach = move.approach and move.approach._replace(give=max(gives, default=0.0))
        return move._replace(approach=approach, levers=self.linkage.leeway.levers)

    def _options(self, number: int, stops: Stops, rng: np.random.Generator) -> Iterator[Option]:
        """The `stops` have the point before the goal in place of their goals."""
        move, goal, before = self._move, self._move.goals[number], stops.goals
        name = "the goal" if len(move.goals) == 1 else f"goal {number}"
        approach = move.approach and move.approach._replace(poses=move.approach.poses[number : number + 1])
        space, turning = self.declared, self._robot.turning & ~self.declared.locked
        if isinstance(goal, Poses):
            ends, size = self._angles(name, goal, before, approach, rng), rigs.PATHS.paths - 1
        else:
            self._require(name, self._at_rest(goal), approach)
            ends, size, turning = goal[None], 1, turning & np.isinf(space.low)
        paths = self._line("approach", ends, approach)[:, ::-1] if approach else ends[:, None]
        rest, others = paths[size:], other_ways(before, paths[:size, -1], turning, space.low, space.high)
        if len(others):
            rest = np.vstack(
                [rest, self._line(None, others, approach)[:, ::-1] if approach else others[:, None]]
            )
            rest = rest[np.argsort(space.least_time(rest[:, 0] - before), kind="stable")]
        groups = [paths[:size], *(rest[i : i + size] for i in range(0, len(rest), size))]
        for place, own in enumerate(groups[: GROUPS if isinstance(goal, Poses) else None]):
            end = own[0, -1]
            if isinstance(goal, Poses):
                own = own[(own[:, -1] == end)[:, ~self._parts(goal)].all(axis=1)]
            single = move._replace(goals=(goal if isinstance(goal, Poses) else end,), end=end)
            single = single._replace(approach=approach and self._given(approach, own[:, -1]))
            yield self._option(
                single, stops._replace(goals=own[:, 0], lasts=own if approach else None), place > 0
            )
            if isinstance(goal, Poses) and not (place or approach):
                exact = if_singular(self._robot, goal, end, space[:2], self._parts(goal))
                if exact is not None:
                    yield self._option(
                        single._replace(goals=(exact,), end=exact), stops._replace(goals=exact[None]), False
                    )

    def _option(self, move: Move, stops: Stops, roundabout: bool) -> Option:
        return Option(move, stops, roundabout, least_time(self.declared, move.x0, stops))

    def _angles(
        self, name: str, poses: Poses, before: np.ndarray, line: StraightEnd | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Clear solutions, the quickest to reach first. The joints that have no part in the poses stay as they were
        `before`, unless no solution is clear so."""
        space, parts, (low, high, *_) = self.space(), self._parts(poses), self.declared
        turning = self._robot.turning & parts & (high - low >= TURN)
        give = self._touch * bool(line)
        found = np.zeros((0, 0))
        spread = NEARBY * np.minimum(self.declared.spans, 1)
        limits = np.where(turning, [[-np.inf], [np.inf]], np.where(parts, [low, high], before))
        for count in (SEEDS, 4 * SEEDS, 12 * SEEDS):
            starts = rng.uniform(space.low, space.high, (count, len(before)))
            starts[::3] = before + spread * rng.standard_normal(starts[::3].shape)
            starts[0] = before
            seeds = np.clip(space.settled(np.where(parts, starts, before)), *limits)
            own = solutions(self._robot, poses, seeds, limits, parts)
            if not len(own := nearest_turn(before, own[~np.isnan(own[:, 0])], turning, low, high)):
                continue
            found = self._quickest_first(own, before)
            if not (self._gaps(found, give, self._robot.shapes.finest) >= 0).any() or line:
                self._refine(found[np.argsort(-self._gaps(found), kind="stable")[:REFINED]])
            if count == 12 * SEEDS and not (self._gaps(found, give) >= 0).any():
                found = self._quickest_first(_with_others_moved(found, starts, parts, space), before)
            holds = (self._statics.excesses(self._numbers, self._at_rest(found)) <= HAIR).all(axis=1)
            usable = found[holds & (self._gaps(found, give) >= 0)]
            if len(usable) and (not line or count == 12 * SEEDS or len(self._line(None, usable, line))):
                return usable
        if len(found):
            best = found[self._gaps(found, give).argmax()]
            self._require(f"{name}, in the best of its solutions that were found,", self._at_rest(best), line)
        links = " and ".join(map(repr, poses.links))
        raise ProblemError(f"{name} seems out of reach: no angles were found that give {links} that pose")

    def _quickest_first(self, angles: np.ndarray, before: np.ndarray) -> np.ndarray:
        """With no copies."""
        ways = angles - before
        angles = angles[np.argsort(self.declared.least_time(ways) + self.space().duration(ways) / 10)]
        return angles[np.sort(np.unique(angles.round(2), axis=0, return_index=True)[1])]

    def _line(self, name: str | None, ends: np.ndarray, line: StraightEnd) -> np.ndarray:
        """(K, points, n): the clear paths back along the line, from those `ends` that have one. If it has a `name`,
        there must be some."""
        points, (poses,) = [ends], line.poses
        limits = (
            np.minimum(self.declared.low, ends.min(axis=0)),
            np.maximum(self.declared.high, ends.max(axis=0)),
        )
        for way in np.linspace(0, line.length, LINE_POINTS)[1:]:
            back = Poses(
                tuple(
                    replace(pose, position=pose.position - way * pose.rotation[:, 2]) for pose in poses.each
                )
            )
            points.append(solutions(self._robot, back, np.nan_to_num(points[-1]), limits, self._parts(poses)))
        paths = np.stack(points, axis=1)
        paths = paths[np.abs(np.diff(paths, axis=1)).max(axis=(1, 2)) < LARGEST_JUMP]
        gives = self._touch * (np.arange(LINE_POINTS) < LINE_POINTS - 1)
        self._refine(paths[:1].reshape(-1, paths.shape[2]))
        clear = (self._gaps(paths, gives) >= 0).all(axis=1)
        if name and not len(paths):
            raise ProblemError(
                f"the {name} cannot be straight for {line.length:g}: it leaves the arm's reach or its ranges"
            )
        if name and not clear.any():
            worst = self._gaps(paths[0], gives).argmin()
            self._require_clear(
                f"the {name}, {line.length * worst / (LINE_POINTS - 1):.3g} from its end,",
                paths[0, worst],
                gives[worst],
            )
        return paths[clear]

    def _given(self, line: StraightEnd, angles: np.ndarray) -> StraightEnd:
        needed = -self._gaps(angles, 0.0, LOOSE * self._robot.shapes.finest).min()
        return line._replace(give=np.float64(needed * bool(self._touch)))

    def _require(self, name: str, state: np.ndarray, line: StraightEnd | None, still: bool = True) -> None:
        """One that is not `still` is passed at some speed, which may ease its torques."""
        self._refine(state[:1])
        self._require_clear(name, state[0], self._touch * bool(line))
        (excesses,), torque = self._statics.excesses(self._numbers, state[None]), self._rig.torque
        for row in np.argsort(-excesses)[: np.sum(excesses > HAIR)]:
            if isinstance(own := self._statics.names[row], str):
                raise ProblemError(f"{name} breaks a constraint of `keep`: {own}")
            if still:
                needed = f"a torque of {(1 + excesses[row]) * torque[own]:.4g} at {self._robot.joints[own]!r}"
                raise ProblemError(f"{name} needs {needed}, whose limit is {torque[own]:g}")

    def _require_clear(self, name: str, angles: np.ndarray, give: float) -> None:
        margin, world = self._rig.margin, self._world
        gap, part, obstacle = self.linkage.contacts(world, margin, angles, give)
        if gap >= 0:
            return
        loaded = len(self._robot.suits) <= part < len(self._robot.links)
        apart = gap + margin - give * loaded
        pair = self.linkage.pair(int(part), int(obstacle), world.broad_phase.name_of)
        advice = ". A load may touch the world only on a `retreat` or an `approach`" * bool(
            loaded and gap + self._touch > give
        )
        if any(suit.bulge for suit in self.linkage.suits):
            advice = f", as the balls that stand out round the links have it{advice}"
        if apart < 0:
            raise ProblemError(f"{name} is in contact: {pair} overlap by {-apart:.3g}{advice}")
        raise ProblemError(f"{name} is within the margin: {pair} are {apart:.3g} apart{advice}")

    def _refine(self, angles: np.ndarray) -> None:
        self.linkage = refined(self.linkage, self._world, self._rig.margin, angles)

    def _gaps(self, angles: np.ndarray, give: Any = 0.0, more: float = 0.0) -> np.ndarray:
        return self.linkage.gaps(self._world, self._rig.margin + more, angles, give)

    def _parts(self, poses: Poses) -> np.ndarray:
        """Which joints can help to reach them."""
        return parts_in(self._robot, poses) & ~self.declared.locked

    def _at_rest(self, angles: Aim) -> np.ndarray:
        return angles[..., None, :] * np.eye(len(self.declared.rates))[:, :1]


def _with_others_moved(found: np.ndarray, draws: np.ndarray, parts: np.ndarray, space: Space) -> np.ndarray:
    """The solutions with the other joints as drawn. Each of those goes back wherever that leaves a solution clear."""
    own = np.resize(found, draws.shape)
    moved = np.where(parts, own, draws)
    for joint in np.flatnonzero(~parts)[::-1]:
        back = np.where(np.arange(len(parts)) == joint, own, moved)
        moved = np.where(space.clear(back)[:, None], back, moved)
    return np.vstack([found, moved])
