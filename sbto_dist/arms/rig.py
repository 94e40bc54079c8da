"""A `Robot` within its limits: the problem of its quickest motion, and all that is compiled to solve that."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms import poses
from sbto_dist.arms.linkage import Linkage
from sbto_dist.arms.poses import Pose
from sbto_dist.arms.robot import Robot
from sbto_dist.collision.world import World
from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.routes import compile_comparison
from sbto_dist.problem import Inequality, Problem, TerminalEquality
from sbto_dist.problem.clear import Clear
from sbto_dist.problem.family import Family
from sbto_dist.problem.ode import discretised
from sbto_dist.problem.space import ConfigurationSpace
from sbto_dist.propose.journeys import SHORTEST
from sbto_dist.propose.settings import PathSettings
from sbto_dist.propose.two_trees import Space
from sbto_dist.solver.shooting import Scales
from sbto_dist.transcription.lifting import lift
from sbto_dist.transcription.model import Block, build_model

STEPS, BETWEEN = 24, 2
"""Each step's acceleration is held. More steps would save under 1% of a motion's time."""
LONGEST = 10.0
"""Of the motions, in the time that the slowest joint takes over its whole range."""
RESOLUTION = 0.1
"""Of the reach: the bound on a link's motion between two checks of a tree's edge."""
PATHS = PathSettings()
SEEDS = 32
"""From which a pose's angles are sought."""
STRAYING, LOOSELY_STRAYING = 0.003, 0.1
"""A joint that is its whole range outside of its two ends adds this share to the cost of that time. Else the solver's
barrier would draw every joint that has time to spare toward the middle of its range. The second is for `Arm.plan`,
which stops at a wide barrier."""


class MotionAttempt(NamedTuple):
    """What `Arm.plan` varies from one try at a motion to the next."""

    free: Any
    """For each joint: 0 if it is held."""
    room: Any
    """It multiplies the square of the room that is kept for the motion between two points."""


class Rig:
    """Its worlds and poses are in the frame of the robot's root."""

    def __init__(self, robot: Robot, envelope: ConfigurationSpace, margin: float) -> None:
        self.robot, self._linkage = robot, Linkage(robot)
        resolution = RESOLUTION / np.maximum(self._linkage.levers / robot.reach, RESOLUTION)
        self.envelope = envelope._replace(resolution=resolution)
        self.margin = Clear(self._linkage, World(()), margin).margin
        self._ladders: dict[Any, Ladder] = {}

    @in_float64
    def problem(
        self,
        start: Any,
        goal: Any,
        world: World,
        pose: Pose | None = None,
        attempt: MotionAttempt | None = None,
    ) -> Problem:
        """With a `pose`, the `goal` is only for the joints that have no part in it. They are bound to it in an
        `attempt` alone, since a user's further constraints may need them."""
        (low, high, speed, acceleration, locked, *_), spans = self.envelope, self.envelope.spans
        n, start, (free, room) = len(low), jnp.asarray(start, float), attempt or (1.0, 1.0)
        goal = jnp.where(locked, start, self.nearest_turn(start, jnp.asarray(goal, float), jnp))
        least, most = jnp.where(goal < start, goal, start), jnp.where(goal < start, start, goal)
        aimed = np.flatnonzero(~locked & ~(self.parts_in(pose) if pose else locked))
        arrival = poses.constraints_of(self.robot, pose) if pose else []
        if len(aimed) and (attempt or not pose):
            arrival.append(TerminalEquality(lambda x: (x[:n] - goal)[aimed], "the goal"))
        if not locked.all():
            arrival.append(TerminalEquality(lambda x: x[n:][np.flatnonzero(~locked)], "at rest"))
        # It cannot bind, and tells the guesses of `solve` what to expect.
        slowest = jnp.max(((most - least) / speed)[aimed], initial=0.0)
        shortest: Any = jnp.where(slowest > SHORTEST, slowest, SHORTEST)
        problem = discretised(
            lambda x, u, time: jnp.concatenate([x[n:], free * u]),
            x0=jnp.append(start, np.zeros(n)),
            control_dim=n,
            steps=STEPS,
            duration=(shortest, LONGEST * np.max(spans / speed + 2 * np.sqrt(spans / acceleration))),
            substeps=1,
            terminal_cost=lambda x, duration: duration,
            control_bounds=(-acceleration * ~locked, acceleration * ~locked),
            state_bounds=(np.append(np.full(n, -np.inf), -speed), np.append(np.full(n, np.inf), speed)),
            constraints=[
                *arrival,
                Clear(self._linkage.with_room(room), world, self.margin, "clear", BETWEEN),
            ],
        )

        def straying(x: Array, u: Array, t: Array) -> Array:
            beyond = jnp.where(x[:n] < least, least - x[:n], jnp.where(x[:n] > most, x[:n] - most, 0.0))
            weight = LOOSELY_STRAYING if attempt else STRAYING
            return weight * x[2 * n] / STEPS * jnp.sum((beyond / spans)[aimed] ** 2)

        def beyond(x: Array, u: Array, t: Array) -> Array:
            """Each parabola lies between these, which are where the tangents at its ends meet."""
            corner = x[:n] + x[n : 2 * n] * x[2 * n] / (2 * STEPS)
            rows = jnp.where(least < low, least, low) - corner, corner - jnp.where(most > high, most, high)
            return (jnp.stack(rows) - (1 - free) * spans).ravel()[limited]

        # The first corner is the start, and the last is the end. Given at a limit, one would leave its row no interior.
        # But the trees of `solve` read the ranges from the last step.
        steps = range(1, STEPS if pose else STEPS - 1) if attempt else None
        limited = np.flatnonzero(np.isfinite([low, high]) & ~locked)
        ranges = [Inequality(beyond, steps, "the joints' ranges")] * bool(len(limited))
        return replace(
            problem, running_cost=straying, constraints=[*problem.constraints, *ranges], space=self.envelope
        )

    def ladder(self, pose: Pose | None, example: dict[str, Any]) -> Ladder:
        """For all the queries with this kind of goal. Its world is only a place for theirs."""
        kind = pose and (pose.link, pose.rotation is None)

        def build(start: Array, goal: Array, free: Array, room: Array, **placed: Array) -> Problem:
            return self.problem(
                start, goal, World(()), pose and Pose(pose.link, **placed), MotionAttempt(free, room)
            )

        def rows(blocks: tuple[Block, ...]) -> np.ndarray:
            return np.array(
                [self.robot.reach / 2 if b.is_clear else 1.0 for b in blocks for _ in range(b.size)]
            )

        if kind not in self._ladders:
            model, n = build_model(problem := lift(Family(build, lambda _: example))), len(self.envelope.low)
            states, controls, duration = np.split(self.envelope.sizes, [2 * n, 3 * n])
            scales = Scales(
                np.append(states, duration),
                controls,
                rows(model.path),
                rows(model.terminal),
                *np.zeros((2, 0)),
            )
            compile_comparison(model, np.ones((STEPS + 1, 2 * n + model.parameter_dim)), np.zeros((STEPS, n)))
            self._ladders[kind] = ladder_for(problem, Config(), scales=scales, queue=PATHS.paths)
        return self._ladders[kind]

    def space(self, start: np.ndarray, world: World) -> Space:
        def clear(angles: np.ndarray) -> np.ndarray:
            return self._linkage.contacts(world, self.margin, angles)[..., 0] >= 0

        return Space.of(self.envelope, start, clear, PATHS)

    def goals(self, start: np.ndarray, goal: Any, world: World, rng: np.random.Generator) -> np.ndarray:
        return self._reaching(goal, start, world, rng) if isinstance(goal, Pose) else goal[None]

    def parts_in(self, pose: Pose) -> np.ndarray:
        """Which joints can help to reach it."""
        return poses.parts_in(self.robot, pose) & ~self.envelope.locked

    def _reaching(self, pose: Pose, start: np.ndarray, world: World, rng: np.random.Generator) -> np.ndarray:
        """A few clear solutions, the quickest to reach first. They agree in the joints that have no part in the pose,
        and those stay where they start unless no solution is clear so."""
        space, parts, touching = self.space(start, world), self.parts_in(pose), None
        limits = np.where(parts, self.envelope[:2], start)
        for count in (SEEDS, 4 * SEEDS, 16 * SEEDS):
            starts = np.vstack([start, rng.uniform(space.low, space.high, (count - 1, len(start)))])
            found = poses.solutions(self.robot, pose, np.where(parts, starts, start), limits)
            found = self.nearest_turn(start, found, np)
            if len(found) and count == 16 * SEEDS and not space.clear(found).any():
                found = _with_others_moved(found, starts, parts, space)
            found = found[np.argsort(space.duration(found - start))]
            if len(clear := found[space.clear(found)]):
                clear = clear[(clear == clear[0])[:, ~parts].all(axis=1)]
                return clear[np.sort(np.unique(clear.round(2), axis=0, return_index=True)[1])][
                    : PATHS.paths - 1
                ]
            if len(found):
                touching = found[self._linkage.contacts(world, self.margin, found)[:, 0].argmax()]
        if touching is not None:
            self.require_clear("goal, in the best of its solutions that were found,", touching, world)
        raise ProblemError(
            f"the goal seems out of reach: no angles were found that give {pose.link!r} that pose"
        )

    def nearest_turn(self, start: Any, goal: Any, xp: Any) -> Any:
        """A joint with no limits takes the shorter way round, unless another mimics it."""
        turning = np.isinf(self.envelope.low) & (np.count_nonzero(self.robot.gears, axis=0) == 1)
        return goal - 2 * np.pi * xp.round((goal - start) / (2 * np.pi)) * turning if turning.any() else goal

    def require_clear(self, name: str, angles: np.ndarray, world: World) -> None:
        gap, part, obstacle = self._linkage.contacts(world, self.margin, angles)
        if gap < 0:
            apart = gap + self.margin
            pair = self._linkage.pair(int(part), int(obstacle), world.broad_phase.name_of)
            if apart < 0:
                raise ProblemError(f"the {name} is in contact: {pair} overlap by {-apart:.3g}")
            raise ProblemError(f"the {name} is within the margin: {pair} are {apart:.3g} apart")


def _with_others_moved(found: np.ndarray, draws: np.ndarray, parts: np.ndarray, space: Space) -> np.ndarray:
    """The solutions with the other joints as drawn. Each of those goes back wherever that leaves a solution clear."""
    own = np.resize(found, draws.shape)
    moved = np.where(parts, own, draws)
    for joint in np.flatnonzero(~parts)[::-1]:
        back = np.where(np.arange(len(parts)) == joint, own, moved)
        moved = np.where(space.clear(back)[:, None], back, moved)
    return np.vstack([found, moved])
