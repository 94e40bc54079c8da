"""Answers queries by a planner's sampler: draw, polish and check, and search if that fails."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from sbto_dist import lanes
from sbto_dist.config import MAX_SAMPLES, Config
from sbto_dist.control.predictive import PredictiveController
from sbto_dist.control.tracking.tracker import Regulation
from sbto_dist.errors import InputError, NoStart, ProblemError, seconds_argument, whole_argument
from sbto_dist.export.planner import Exported, write_planner
from sbto_dist.files import Location
from sbto_dist.lanes import clock, shortcuts
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.notices import doing
from sbto_dist.plan.answering import Answering, Question
from sbto_dist.plan.archive import with_routes
from sbto_dist.plan.asking import Inquiry, earlier_of
from sbto_dist.plan.executor import Budget, Executor
from sbto_dist.plan.extrapolation import QueryRange
from sbto_dist.plan.finish import Finisher
from sbto_dist.plan.instants import require_clear_start
from sbto_dist.plan.kinds import FALLBACK, QUERY, ladder_for
from sbto_dist.plan.ladder import Ladder, Rung, climb
from sbto_dist.plan.result import Result, announced, as_stated
from sbto_dist.plan.search import Pursuit
from sbto_dist.plan.verify import trusting_jax, verify
from sbto_dist.problem.family import Family, Query
from sbto_dist.propose.conditional import DRAWS, Drawer, FamilySetup, QuerySampler, require_fit
from sbto_dist.propose.recovery import Start
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import Status
from sbto_dist.transcription.continuous import with_integrator
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import take


class Planner:
    """Answers a family's queries. `sbto.learn` and `sbto.load` give one that is trained, and `sbto.prepare` one not."""

    _rungs: tuple[Rung[Inquiry], ...] = QUERY

    @in_float64
    def __init__(
        self, problem: ParametricProblem, config: Config, setup: FamilySetup, parameters: Parameters
    ) -> None:
        problem = with_integrator(problem, setup.integrator)
        require_fit(problem, setup)
        ladder, sampler = (
            ladder_for(problem, config, scales=setup.scales),
            QuerySampler(problem, config, setup),
        )
        self._ready(ladder, sampler, parameters, QueryRange.of(problem, setup, config.seed))

    def _ready(self, ladder: Ladder, sampler: Drawer, parameters: Any, familiar: QueryRange) -> None:
        self._ladder, self._config, self._range = ladder, ladder.config, familiar
        # Native code reads NumPy's arrays in place.
        parameters = (jax.device_get if lanes.uses_kernels() else jax.device_put)(parameters)
        self._answering = Answering(
            sampler, ladder.polisher.solver, ladder.config.finishing.tolerance, parameters
        )
        self._problem = self._answering.problem

    @property
    def family(self) -> Family:
        """The one that it was made for."""
        return self._problem.family

    def plan(
        self,
        query: Query | None = None,
        *,
        samples: int = 8,
        seed: int = 0,
        fallback: bool = True,
        warm_start: Result | None = None,
        seconds: float | None = None,
    ) -> Result:
        """Plans for one query, as exact as those of `solve`. It compiles nothing after its first call.

        If no draw leads to a feasible plan it searches, and sets `diagnostics["fallback"]`; with `fallback=False`,
        or if that fails too, it raises `ProblemError`. `warm_start` is an earlier result, whose best plan is tried
        in place of the last draw, from wherever on it the new start is nearest.

        A start that is a little past a constraint is planned from, and a query outside the training range is searched
        for too. A warning tells of each.

        `seconds` is a deadline for the solver, after which the plans that are feasible by then are checked and
        returned. With one there is no search.
        """
        samples, seed = whole_argument("samples", samples, 1), whole_argument("seed", seed, 0)
        if samples > MAX_SAMPLES:
            raise InputError(f"samples must be at most {MAX_SAMPLES}, not {samples}")
        seconds = seconds_argument(seconds)
        deadline, fallback = (clock.now() + seconds, False) if seconds else (np.inf, fallback)
        return announced(self.answer(self._vector(query), samples, seed, fallback, warm_start, deadline))

    def controller(
        self, query: Callable[[Any], Query], delay: int = 0, *, seconds: float | None = None
    ) -> PredictiveController:
        """A `Controller` that replans at each step, from the last plan and its multipliers. It keeps the first control.

        Where there is no plan, it goes on with the last. A start that is past a constraint is recovered from.

        Args:
            query: From an observation to the query.
            delay: The steps before a control acts. It plans from where the plant will be by then.
            seconds: A deadline for each step, at which it gives its best control so far.
        """
        search = partial(self.answer, samples=1, seed=self._config.seed)
        return PredictiveController(self._answering, self._vector, search, query, delay, seconds)

    @in_float64
    def export(self, folder: Location, cpu: str = "native") -> Exported:
        """Write sbto_planner.o and sbto_planner.h, for C, with an example and a CMake file. It has no search.

        `cpu` is "native" for this one, "x86-64", "avx2" or "aarch64". It ends by comparing the object with the
        problem's own functions on fresh queries; print what it returns to see how many were solved.
        """
        return write_planner(self._answering, folder, cpu, rng_for(self._config.seed, Stream.QUERIES, 3))

    @in_float64
    @doing("planning")
    def answer(
        self,
        query: np.ndarray,
        samples: int,
        seed: int,
        fallback: bool = True,
        warm_start: Result | None = None,
        deadline: float = np.inf,
    ) -> Result:
        """`plan` for a query's values in one vector, sorted by name. Its warnings are in the diagnostics alone."""
        answering, rng = self._answering, rng_for(seed, Stream.DRAWS)
        normals = answering.sampler.noise(samples + -samples % DRAWS, rng)
        with shortcuts.taken():
            familiar, earlier = self._range.wrapped(self._problem, query), earlier_of(answering, warm_start)
            question = Question(query, familiar, earlier, np.float64(deadline), normals)
            inquiry = Inquiry(self._ladder, answering, question, samples, rng)
            return trusting_jax(partial(self._answer, inquiry, seed, fallback))

    def _vector(self, query: Any) -> np.ndarray:
        return self._problem.fields.vector(query)

    def _answer(self, at: Inquiry, seed: int, fallback: bool) -> Result:
        problem, query, at = self._problem, at.question.query, climb(self._rungs, at)
        outside, mend = self._range.warnings(problem, at.question.familiar), None
        asked = {name: value.tolist() for name, value in problem.fields.arrays(query).items()}
        diagnostics: dict[str, Any] = dict(finish="polish", warnings=[*outside], fallback=False, query=asked)
        own = partial(self._ladder.at, query, scales=None, eased=at.allowance)
        if at.unsolved() or (fallback and outside and not at.continued):
            require_clear_start(problem.at(query))
            causes = _causes(at.solved, self._ladder.at(query).start, outside)
            if at.late:
                raise NoStart(f"the deadline came before any plan was feasible{causes}")
            if not fallback:
                raise ProblemError(
                    f"none of {at.samples} draws led to a feasible plan, and the fallback is off{causes}"
                )
            ladder = own(config=replace(self._config, samples=at.samples, seed=seed))
            solved, mend = searched(ladder, at.solved, causes, diagnostics), ladder.polisher.at_more_points
            at = at._replace(solved=solved, multipliers=None, places=np.arange(at.samples))
        result = verify(
            problem, at.solved, diagnostics, self._config.temperature, None, at.allowance, True, mend
        )
        changes = {
            "draws": at.draws.states if self._answering.sampler.trained else None,
            "multipliers": take(at.multipliers, at.places),
        }
        result = result.some(at.places, feedback=Regulation(own), **changes)
        return as_stated(result, problem.embedding)


def searched(ladder: Ladder, drawn: Solved, causes: str, diagnostics: dict[str, Any]) -> Solved:
    """The fallback: plans for one query as `solve` finds them, beside what the draws led to."""
    at = Pursuit(ladder, Executor(), Budget(None), [], settled=True)
    at = climb(FALLBACK, at.filing(concatenate([ladder.first_plans, drawn]))).leading(True)
    if (archive := at.archive) is None:
        raise NoStart(f"no feasible plan was found for this query{causes}{at.account()}")
    diagnostics |= {"fallback": True, "sweeps": len(at.blames)}
    samples = Finisher(ladder, None).untrained(archive, 0, ladder.config.samples)
    return with_routes(samples, ladder.filed(archive, samples) or archive, ladder.config.finishing.tolerance)


def _causes(drawn: Solved, start: Start, outside: list[str]) -> str:
    """What may be why a query has no plan, to follow a clause."""
    causes = [*outside, start.trouble()] if start.broken else [*outside]
    if np.any(drawn.outcome.status == Status.INACCURATE):
        causes.append("some plans are feasible only through the integrator's errors")
    return "".join(f"; {cause}" for cause in causes)
