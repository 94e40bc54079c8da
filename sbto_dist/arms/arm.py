"""`Arm`: the problem of a quickest motion, and a short way to its plans."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms import poses
from sbto_dist.arms.linkage import Linkage
from sbto_dist.arms.motions import PATHS, SHORTEST, Journey, quickest
from sbto_dist.arms.poses import Pose
from sbto_dist.arms.robot import Robot
from sbto_dist.config import Config
from sbto_dist.errors import ProblemError, whole_argument
from sbto_dist.lanes import routines, shortcuts
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.state import TrainingState
from sbto_dist.physics.models import ModelSource
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Result, announced
from sbto_dist.plan.routes import compile_comparison
from sbto_dist.plan.verify import trusting_jax
from sbto_dist.problem import Inequality, Problem, TerminalEquality, validation
from sbto_dist.problem.clear import Clear
from sbto_dist.problem.family import Family
from sbto_dist.problem.ode import discretised
from sbto_dist.problem.world import World
from sbto_dist.propose.two_trees import Space
from sbto_dist.solver.shooting import Scales
from sbto_dist.transcription.continuous import states_at
from sbto_dist.transcription.lifting import lift
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans

STEPS, BETWEEN = 24, 2
"""Each step's acceleration is held. More steps would save under 1% of a motion's time."""
LONGEST = 10.0
"""Of the motions, in the time that the slowest joint takes over its whole range."""
SPEED, ACCELERATION = 1.0, 5.0
"""For a joint that is given none. They are gentle."""
PAST_A_LIMIT = 1e-3
"""A measured angle may be so far."""
RESOLUTION = 0.1
"""Of the reach: the bound on a link's motion between two checks of a tree's edge."""
SEEDS = 32
"""From which a pose's angles are sought."""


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
        self._longest = LONGEST * np.max(ranges / self.speed + 2 * np.sqrt(ranges / self.acceleration))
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
        rng = np.random.default_rng(whole_argument("seed", seed, 0))
        with shortcuts.taken(), routines.instead(world.broad_phase.tree(3)):
            return announced(trusting_jax(partial(self._plan, start, goal, world, rng)), stacklevel=3)

    def _plan(self, start: np.ndarray, goal: Any, world: World, rng: np.random.Generator) -> Result:
        space = self._space(start, world)
        if isinstance(goal, Pose):
            goals, ends = self._reaching(goal, start, world, space, rng), {"position": goal.position}
            ends |= {} if goal.rotation is None else {"rotation": goal.rotation}
        else:
            goals, ends = goal[None], {"goal": goal}
        polisher = self._polisher(goal, ends := ends | {"start": start})
        query = polisher.problem.fields.vector(ends)  # type: ignore[attr-defined]
        result = quickest(polisher, Journey(space, self.acceleration, start, goals, query), rng)

        def motion(plan: Plans, steps: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return states_at(polisher.problem, plan.with_query(query), steps, shares)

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
            shortest: Any = SHORTEST
        else:
            goal = self._nearest_turn(start, jnp.asarray(goal, float), jnp)
            arrival, ends = [TerminalEquality(lambda x: x[:n] - goal, "the goal")], [start, goal]
            # It cannot bind, and tells the guesses of `solve` what to expect.
            slowest = jnp.max(jnp.abs(goal - start) / self.speed)
            shortest = jnp.where(slowest > SHORTEST, slowest, SHORTEST)
        problem = discretised(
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
            rest = np.ones((STEPS + 1, len(sizes))), np.zeros((STEPS, len(self.joints)))
            compile_comparison(model, *rest)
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
