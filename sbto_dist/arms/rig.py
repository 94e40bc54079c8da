"""A `Robot` within its limits: the problem of a `Move`, and all that is compiled to solve that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms.demands import Demands, MotionAttempt, widened
from sbto_dist.arms.gauges import Gauges
from sbto_dist.arms.inertias import Inertia
from sbto_dist.arms.keep import Stated
from sbto_dist.arms.lines import LINES
from sbto_dist.arms.linkage import Leeway, Linkage
from sbto_dist.arms.move import Move, MoveForm
from sbto_dist.arms.robot import Robot
from sbto_dist.arms.statics import Statics
from sbto_dist.arms.torques import InverseDynamics
from sbto_dist.collision.world import World
from sbto_dist.config import Config
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.routes import compile_comparison
from sbto_dist.problem import Problem
from sbto_dist.problem.clear import Clear
from sbto_dist.problem.family import Family
from sbto_dist.problem.ode import discretised
from sbto_dist.problem.space import ConfigurationSpace, StepGrid
from sbto_dist.propose.journeys import SHORTEST
from sbto_dist.propose.settings import PathSettings
from sbto_dist.solver.scaling import measure_scales
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.lifting import ParametricProblem, lift
from sbto_dist.transcription.model import Block, build_model
from sbto_dist.transcription.plans import Plans

BETWEEN = 2
"""The points within a step at which the solver sees the world."""
LONGEST, LONGEST_KEPT = 10.0, 300.0
"""Of a leg, in the time that the slowest joint takes over its whole range; and if some constraint may slow it."""
SHORTEST_RAMP = 1e-5
"""In seconds. A start that is about to reach its top speed may need a first step so short."""
RESOLUTION = 0.1
"""Of the reach: the bound on a link's motion between two checks of a tree's edge."""
PATHS = PathSettings()
STRAYING, LOOSELY_STRAYING = 0.003, 0.1
"""A joint that is its whole range outside of its two ends adds this share to the cost of that time. Else the solver's
barrier would draw every joint that has time to spare toward the middle of its range. The second is for `Arm.plan`,
which stops at a wide barrier."""


class Rig:
    """Its worlds and poses are in the frame of the robot's root."""

    def __init__(
        self,
        robot: Robot,
        envelope: ConfigurationSpace,
        margin: float,
        torque: Any,
        inertias: Sequence[Inertia],
    ) -> None:
        self.robot, self.bare, self.torque = robot, Linkage(robot), torque
        resolution = RESOLUTION / np.maximum(self.bare.leeway.levers / robot.reach, RESOLUTION)
        self.envelope = envelope._replace(resolution=resolution)
        self.margin = Clear(self.bare, World(()), margin).margin
        self.dynamics = None if torque is None else InverseDynamics(robot, inertias)
        self._gauges = Gauges(robot, self.dynamics, self.dynamics and ~envelope.locked / torque)
        self._ladders: dict[MoveForm, Ladder] = {}
        self._statics_by_form: dict[tuple[MoveForm, StepGrid], Statics] = {}

    @in_float64
    def problem(
        self, move: Move, linkage: Linkage, world: World, attempt: MotionAttempt | None = None
    ) -> Problem:
        space, demands = self.envelope._replace(grid=move.grid), self.demands(move, attempt)
        rates, spans, aimed, n = space.rates, space.spans, np.flatnonzero(demands.aimed), len(space.low)
        states = jnp.append(np.full(n, np.inf), widened(rates[:-1], move.x0[1:]))
        # A cubic's speed may peak between two steps, so it has rows of its own.
        states = states.at[n : 2 * n].set(np.inf) if len(rates) > 2 else states
        gives = [0.0 if end is None else end.give for end in (move.retreat, move.approach)]
        leeway = Leeway(move.levers, attempt.room if attempt else 1.0, move.straight_steps, gives)
        problem = discretised(
            demands.stepping.rate,
            x0=move.x0.ravel(),
            control_dim=n,
            steps=sum(move.grid.legs),
            duration=sum(move.grid.legs),
            substeps=1,
            terminal_cost=lambda x, _: x[len(states) :].sum(),
            control_bounds=(-rates[-1] * ~space.locked, rates[-1] * ~space.locked),
            state_bounds=(-states, states),
            parameter_bounds=(0.0, np.ones(move.grid.shares.shape[1])),
            constraints=[Clear(linkage.with_leeway(leeway), world, self.margin, "clear", BETWEEN)],
        )

        def straying(x: Array, u: Array, t: Array) -> Array:
            least, most = demands.least, demands.most
            beyond = jnp.where(x[:n] < least, least - x[:n], jnp.where(x[:n] > most, x[:n] - most, 0.0))
            weight = LOOSELY_STRAYING if attempt else STRAYING
            return weight * demands.stepping.length(x, t) * jnp.sum((beyond / spans)[aimed] ** 2)

        constraints = demands.around(problem.constraints)
        timing: Any = {"parameter_bounds": self._durations(move, demands), "duration": _total, "space": space}
        return replace(problem, running_cost=straying, constraints=constraints, **timing)

    def demands(self, move: Move, attempt: MotionAttempt | None = None) -> Demands:
        return Demands(self._gauges, self.envelope._replace(grid=move.grid), move, attempt)

    def ladder(self, move: Move, linkage: Linkage) -> Ladder:
        """For all the moves of this form. Its world and its suits are only places for theirs."""
        numbers, form = move.flattened()

        def build(numbers: Array, free: Array, room: Array) -> Problem:
            return self.problem(form.filled(numbers), linkage, World(()), MotionAttempt(free, room))

        if form not in self._ladders:
            example = {"numbers": numbers, "free": np.ones(len(move.start)), "room": 1.0}
            model = build_model(problem := lift(Family(build, lambda _: example)))
            states = np.ones((model.horizon + 1, model.state_dim + model.parameter_dim))
            compile_comparison(model, states, np.zeros((model.horizon, model.control_dim)))
            self._ladders[form] = ladder_for(
                problem, Config(), scales=self._scales(problem, move), queue=1, restores=False
            )
        return self._ladders[form]

    def statics(self, move: Move) -> tuple[Statics, np.ndarray]:
        """With the numbers that it takes. A move's stops are no part of it."""
        plain = move._replace(goals=(), via=(), retreat=None, approach=None, levers=None)
        numbers, form = plain.flattened()
        # A user's constraint is given as many parameters as the move has.
        key = form, move.grid
        if key not in self._statics_by_form:
            self._statics_by_form[key] = Statics(
                self.demands, form, len(numbers), self.envelope._replace(grid=move.grid)
            )
        return self._statics_by_form[key], numbers

    def _durations(self, move: Move, demands: Demands) -> tuple[Any, Any]:
        """The bounds of the grid's parameters."""
        space, legs = self.envelope, len(move.grid.legs)
        longest = (LONGEST_KEPT if move.keep else LONGEST) * float(space.least_time(space.spans))
        shortest: Any = np.append(np.full(legs, SHORTEST / legs), [SHORTEST_RAMP] * move.grid.ramps)
        if move.grid.even and len(move.goals) == 1:
            # It cannot bind, and tells the guesses of `solve` what to expect.
            slowest = jnp.max(
                demands.aimed * (demands.most - demands.least) / widened(space.speed, move.x0[1])
            )
            shortest = jnp.where(slowest > shortest, slowest, shortest)
        return shortest, np.full(len(shortest), longest)

    def _scales(self, problem: ParametricProblem, move: Move) -> Scales:
        """Those of a user's own constraints are measured, on random plans."""
        model, sizes = build_model(problem), self.envelope._replace(grid=move.grid).sizes
        states, controls, durations = np.split(sizes, np.cumsum([model.state_dim, model.control_dim]))
        own = {each.name for each in move.keep if isinstance(each, Stated)}

        def rows(blocks: tuple[Block, ...], measured: Any) -> np.ndarray:
            usual = [
                self.robot.reach / 2 if b.is_clear or LINES in b.name else 1.0
                for b in blocks
                for _ in range(b.size)
            ]
            return np.where([b.name in own for b in blocks for _ in range(b.size)], measured, usual)

        scales = Scales(np.append(states, durations), controls, 1.0, 1.0, *np.zeros((2, 0)))
        if own:
            shapes = (8, model.horizon + 1, len(states)), (8, model.horizon, len(controls))
            x, u = (np.random.default_rng(0).uniform(-1, 1, shape) for shape in shapes)
            plans = Plans(x * states, u * controls, np.tile(durations, (8, 1))).posed(problem.query)
            scales = measure_scales(Shooting.of(problem), plans, sizes)
        return scales._replace(
            path_rows=rows(model.path, scales.path_rows), end_rows=rows(model.terminal, scales.end_rows)
        )


def _total(durations: Any) -> Any:
    return durations.sum()
