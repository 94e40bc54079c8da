"""`Arm`: the problem of a quickest motion, and a short way to its plans."""

import os
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms import poses
from sbto_dist.arms.linkage import Linkage
from sbto_dist.arms.poses import Pose
from sbto_dist.arms.robot import Robot
from sbto_dist.config import Config
from sbto_dist.errors import InputError, NoStart, ProblemError
from sbto_dist.lanes import routines, shortcuts
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.state import TrainingState
from sbto_dist.physics.models import ModelSource
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Result
from sbto_dist.plan.verify import trusting_jax, verify
from sbto_dist.problem import Inequality, Problem, TerminalEquality, validation
from sbto_dist.problem.clear import Clear
from sbto_dist.problem.family import Family
from sbto_dist.problem.ode import from_ode
from sbto_dist.problem.world import World
from sbto_dist.propose.two_trees import Space, along, connect
from sbto_dist.solver.options import SolverOptions
from sbto_dist.solver.shooting import Scales
from sbto_dist.transcription.continuous import states_at
from sbto_dist.transcription.lifting import lift
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans, take

STEPS, BETWEEN = 24, 2
"""Each step's acceleration is held. More steps would save under 1% of a motion's time."""
DURATIONS = (0.02, 10.0)
"""The shortest in seconds, and the longest in the time that the slowest joint takes over its whole range."""
SPEED, ACCELERATION = 1.0, 5.0
"""For a joint that is given none. They are gentle."""
PAST_A_LIMIT = 1e-3
"""A measured angle may be so far."""
RESOLUTION = 0.06
"""Of the reach: the bound on a link's motion between two checks of a tree's edge."""
PATHS, SEEDS = 4, 32
"""That are solved at once, and from which a pose's angles are sought."""
FIRST = SolverOptions(
    gap=0.4, push=0.05, regularisation=0.1, penalty=3.0, tolerance=2e-3, iterations=60, patience=20
)
PATIENT = FIRST._replace(gap=0.1, push=1e-3, regularisation=10.0, penalty=100.0, iterations=200, patience=100)
ATTEMPTS = (FIRST, PATIENT) * 4
"""Each has new paths. Short first steps keep a path on its side of a thin obstacle."""


class Arm:
    """A robot whose joints can follow any motion within limits on their angles, speeds and accelerations.

    Args:
        model: A URDF or MJCF file, or an `MjModel`.
        srdf: A file that lists the links that may touch.
        speed: One limit, or one for each of `joints`. By default the URDF's, or else 1.
        acceleration: Likewise. No URDF has it.
        margin: The distance to keep, from the world and between links.

    Attributes:
        joints: The names of those that move by themselves, in the order of `start`.
    """

    def __init__(
        self,
        model: ModelSource,
        srdf: str | os.PathLike[str] | None = None,
        speed: Any = None,
        acceleration: Any = ACCELERATION,
        margin: float = 0.0,
    ) -> None:
        self.robot = Robot(model, srdf)
        self.joints, self._linkage = self.robot.joints, Linkage(self.robot)
        speed = [self.robot.speeds.get(joint, SPEED) for joint in self.joints] if speed is None else speed
        self.speed = self._limit("speed", speed)
        self.acceleration = self._limit("acceleration", acceleration)
        self.margin = Clear(self._linkage, World(()), margin).margin
        ranges = np.nan_to_num(self.robot.high - self.robot.low, posinf=2 * np.pi)
        self._longest = DURATIONS[1] * np.max(ranges / self.speed + 2 * np.sqrt(ranges / self.acceleration))
        self._polishers: dict[Any, Polisher] = {}

    def problem(self, start: Any, goal: Any, world: World) -> Problem:
        """The problem behind `plan`, for more constraints or a `Family`. Its one parameter is the duration."""
        if not validation.query_is_traced():
            start, goal = self._ends(start, goal, world)
        return self._problem(start, goal, world)

    @in_float64
    def plan(self, start: Any, goal: Any, world: World, *, seed: int = 0) -> Result:
        """A few motions from rest to rest, each the quickest of its kind. A state is the angles and then the speeds.

        `goal` is angles, or a `Pose`. It raises `ProblemError` if an end is in contact, or no motion is found.
        Only the first call compiles, and the first with each kind of `Pose`.
        """
        start, goal = self._ends(start, goal, world)
        if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}")
        with shortcuts.taken(), routines.instead(world.broad_phase.tree(3)):
            result = trusting_jax(partial(self._plan, start, goal, world, seed))
        for warning in result.diagnostics["warnings"]:
            warnings.warn(warning, stacklevel=3)
        return result

    def _plan(self, start: np.ndarray, goal: Any, world: World, seed: int) -> Result:
        rng, space, ends = (
            np.random.default_rng(seed),
            self._space(start, world),
            {"start": start, "goal": goal},
        )
        goals = self._reaching(goal, start, world, space, rng) if isinstance(goal, Pose) else goal[None]
        if isinstance(goal, Pose):
            ends = {"start": start, "position": goal.position}
            ends |= {} if goal.rotation is None else {"rotation": goal.rotation}
        polisher = self._polisher(goal, ends)
        query, tried = polisher.problem.fields.vector(ends), list[str]()  # type: ignore[attr-defined]
        lines, straight = (
            [np.stack([start, end]) for end in goals],
            space.reached(np.tile(start, (len(goals), 1)), goals) == 1,
        )
        for number, options in enumerate(ATTEMPTS):
            paths = [line for line, clear in zip(lines, straight, strict=True) if clear and not number]
            if not (paths and straight[0]):
                # A straight line that is only a little in the way leads to the quickest motion of all.
                paths = paths or lines[: not number]
                if not (grown := connect(space, start, goals, PATHS - len(paths), rng)) and number:
                    raise NoStart("no path was found from the start to the goal: the world may part them")
                paths += grown
            solved = polisher.solver.run(self._timed(space, paths, query), options)
            done = solved.outcome.converged & solved.outcome.feasible
            solved = take(solved, done) if done.any() else polisher.solver.tightened(solved, options)
            tried.append(f"paths: {solved.outcome.feasible.sum()} of {len(paths)} led to a feasible plan")
            diagnostics = {"finish": "polish", "warnings": [], "tried": tried}
            try:
                if solved.outcome.feasible.any():
                    result = verify(
                        polisher.problem, solved, diagnostics, polisher.config.temperature, few=True
                    )
                    break
            except ProblemError:
                tried[-1] += ", but not one that is clear at every instant"
        else:
            raise NoStart("paths were found, but no motion along them is clear: the way may be too narrow")

        def motion(plan: Plans, steps: np.ndarray, shares: np.ndarray) -> np.ndarray:
            whole = plan._replace(parameters=np.append(plan.parameters, query)[None])
            return states_at(polisher.problem, whole, steps, shares)

        def gains(plan: Plans, converged: bool) -> np.ndarray:
            return Polisher(self._problem(start, goal, world), Config()).gains(plan, converged)

        result = replace(result, parameters=result.parameters[:, :1], motion=motion, feedback=gains)
        return replace(result, state=TrainingState().with_result(result).saved())

    @in_float64
    def _problem(self, start: Any, goal: Any, world: World) -> Problem:
        n, free = len(self.joints), np.full(len(self.joints), np.inf)
        start, low, high = jnp.asarray(start, float), self.robot.low, self.robot.high
        if isinstance(goal, Pose):
            arrival, ends = poses.constraints_of(self.robot, goal), [start]
            shortest: Any = DURATIONS[0]
        else:
            goal = self._nearest_turn(start, jnp.asarray(goal, float), jnp)
            arrival, ends = [TerminalEquality(lambda x: x[:n] - goal, "the goal")], [start, goal]
            # It cannot bind, and tells the guesses of `solve` what to expect.
            slowest = jnp.max(jnp.abs(goal - start) / self.speed)
            shortest = jnp.where(slowest > DURATIONS[0], slowest, DURATIONS[0])
        problem = from_ode(
            lambda x, u, time: jnp.concatenate([x[n:], u]),
            x0=jnp.append(start, np.zeros(n)),
            control_dim=n,
            steps=STEPS,
            duration=(shortest, self._longest),
            substeps=1,
            terminal_cost=lambda x, duration: duration,
            control_bounds=(-self.acceleration, self.acceleration),
            state_bounds=(np.append(-free, -self.speed), np.append(free, self.speed)),
            constraints=[
                *arrival,
                TerminalEquality(lambda x: x[n:], "at rest"),
                Clear(self._linkage, world, self.margin, "clear", BETWEEN),
            ],
        )

        def beyond(x: Array, u: Array, t: Array) -> Array:
            """Each parabola lies between these, which are where the tangents at its ends meet."""
            corner, least, most = x[:n] + x[n : 2 * n] * x[2 * n] / (2 * STEPS), low, high
            for end in ends:
                least, most = jnp.where(end < least, end, least), jnp.where(end > most, end, most)
            return jnp.concatenate([least - corner, corner - most])[np.flatnonzero(np.isfinite([low, high]))]

        limits = [Inequality(beyond, name="the joints' ranges")] * bool(np.isfinite(low).any())
        return replace(problem, constraints=[*problem.constraints, *limits])

    def _polisher(self, goal: Any, example: dict[str, Any]) -> Polisher:
        """For all the queries with this kind of goal. Its world is only a place for theirs."""
        kind = (goal.link, goal.rotation is None) if isinstance(goal, Pose) else None

        def build(start: Array, goal: Any = None, **pose: Array) -> Problem:
            return self._problem(start, Pose(kind[0], **pose) if kind else goal, World(()))

        if kind not in self._polishers:
            problem = lift(Family(build, lambda _: example))
            model, angle = build_model(problem), np.minimum(self.robot.high - self.robot.low, 1.0) + 1e-6
            # The last of the states are the duration and the query.
            sizes = np.concatenate(
                [angle, self.speed, [np.max(angle / self.speed) + 0.5], np.ones(problem.query_dim)]
            )
            rows = [
                np.concatenate(
                    [np.full(block.size, self.robot.reach / 2 if block.is_clear else 1.0) for block in blocks]
                )
                for blocks in (model.path, model.terminal)
            ]
            scales = Scales(sizes, self.acceleration, rows[0], rows[1], np.zeros(0), np.zeros(0))
            self._polishers[kind] = Polisher(problem, Config(), scales, PATHS)
        return self._polishers[kind]

    def _space(self, start: np.ndarray, world: World) -> Space:
        low, high = (
            np.where(np.isfinite(end), end, start + turn)
            for end, turn in ((self.robot.low, -4), (self.robot.high, 4))
        )
        resolution = RESOLUTION / np.maximum(self._linkage.levers / self.robot.reach, RESOLUTION)
        return Space(
            lambda angles: self._linkage.contacts(world, self.margin, angles)[..., 0] >= 0,
            low,
            high,
            resolution,
            self.speed,
        )

    def _timed(self, space: Space, paths: list[np.ndarray], query: np.ndarray) -> Plans:
        """Quadratic splines whose control points are on the paths, slow enough for all the limits."""
        shares = (1 - np.cos(np.linspace(0, np.pi, STEPS))) / 2
        corners = np.array([along(space, path, np.concatenate([[0], shares, [1]])) for path in paths])
        moves, swerves = np.diff(corners, axis=1), np.diff(corners, 2, axis=1)
        step = np.maximum(
            (np.abs(moves) / self.speed).max(axis=(1, 2)),
            (np.abs(swerves) / self.acceleration).max(axis=(1, 2)) ** 0.5,
        )
        step = np.clip(1.05 * step, 2 * DURATIONS[0] / STEPS, self._longest / STEPS)[:, None, None]
        states = np.concatenate([corners[:, 1:] - moves / 2, moves / step], axis=2)
        return Plans(
            states, swerves / step**2, np.hstack([STEPS * step[:, 0], np.tile(query, (len(paths), 1))])
        )

    def _reaching(
        self, pose: Pose, start: np.ndarray, world: World, space: Space, rng: np.random.Generator
    ) -> np.ndarray:
        """A few clear solutions of the pose, the quickest to reach first."""
        touching = None
        for count in (SEEDS, 4 * SEEDS, 16 * SEEDS):
            starts = np.vstack([start, rng.uniform(space.low, space.high, (count - 1, len(start)))])
            found = self._nearest_turn(start, poses.solutions(self.robot, pose, starts), np)
            found = found[np.argsort(space.duration(found - start))]
            if len(clear := found[space.clear(found)]):
                return clear[np.sort(np.unique(clear.round(2), axis=0, return_index=True)[1])][: PATHS - 1]
            touching = (
                found[self._linkage.contacts(world, self.margin, found)[:, 0].argmax()]
                if len(found)
                else touching
            )
        if touching is not None:
            self._require_clear("goal, in the best of its solutions that were found,", touching, world)
        raise ProblemError(
            f"the goal seems out of reach: no angles were found that give {pose.link!r} that pose"
        )

    def _nearest_turn(self, start: Any, goal: Any, xp: Any) -> Any:
        """A joint with no limits takes the shorter way round, unless another mimics it."""
        turning = np.isinf(self.robot.low) & (np.count_nonzero(self.robot.gears, axis=0) == 1)
        return goal - 2 * np.pi * xp.round((goal - start) / (2 * np.pi)) * turning if turning.any() else goal

    def _ends(self, start: Any, goal: Any, world: World) -> tuple[np.ndarray, Any]:
        if not isinstance(world, World):
            raise ProblemError(f"world must be a World, not a {type(world).__name__}")
        start = self._angles("start", start, world)
        return start, goal if isinstance(goal, Pose) else self._nearest_turn(
            start, self._angles("goal", goal, world), np
        )

    def _angles(self, name: str, given: Any, world: World) -> np.ndarray:
        angles, low, high = np.atleast_1d(validation.numbers(name, given)), self.robot.low, self.robot.high
        if angles.shape != low.shape:
            raise ProblemError(
                f"{name} must have an angle for each of {', '.join(self.joints)}, but has shape {angles.shape}"
            )
        if (past := np.abs(angles - np.clip(angles, low, high))).max() > PAST_A_LIMIT:
            i = past.argmax()
            raise ProblemError(
                f"the {name} has {self.joints[i]!r} at {angles[i]:g}, outside its range, {low[i]:g} to {high[i]:g}"
            )
        self._require_clear(name, angles, world)
        return angles

    def _require_clear(self, name: str, angles: np.ndarray, world: World) -> None:
        gap, part, obstacle = self._linkage.contacts(world, self.margin, angles)
        if gap < 0:
            apart, pair = (
                gap + self.margin,
                self._linkage.pair(int(part), int(obstacle), world.broad_phase.name_of),
            )
            if apart < 0:
                raise ProblemError(f"the {name} is in contact: {pair} overlap by {-apart:.3g}")
            raise ProblemError(f"the {name} is within the margin: {pair} are {apart:.3g} apart")

    def _limit(self, name: str, given: Any) -> np.ndarray:
        if np.any((limit := validation.per_entry(name, given, len(self.joints))) <= 0):
            raise ProblemError(f"{name} must be positive, not {given!r}")
        return limit
