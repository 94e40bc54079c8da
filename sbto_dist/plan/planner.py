"""Answers queries with a trained sampler: draw, polish and check, and search if that fails."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np

from sbto_dist import lanes
from sbto_dist.config import MAX_SAMPLES, Config
from sbto_dist.errors import InputError, NoStart, ProblemError, whole_argument
from sbto_dist.files import Location, usable_folder
from sbto_dist.lanes import clock, shortcuts
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.plan.answering import Answering, Question
from sbto_dist.plan.archive import with_routes
from sbto_dist.plan.asking import Asker
from sbto_dist.plan.conflicts import culprits
from sbto_dist.plan.embedded.export import Exported, export
from sbto_dist.plan.embedded.query import Embedded
from sbto_dist.plan.executor import Budget, Executor
from sbto_dist.plan.extrapolation import QueryRange
from sbto_dist.plan.instants import clearings, require_clear_start
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Result, announced, as_stated
from sbto_dist.plan.search import Searched, search
from sbto_dist.plan.verify import trusting_jax, verify
from sbto_dist.problem.family import Family, Query
from sbto_dist.propose.conditional import FamilySetup, Proposer, require_fit
from sbto_dist.propose.recovery import Start
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import Status
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.continuous import with_integrator
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import Plans


class Planner:
    """A sampler that has been trained on a family. `sbto.learn` and `sbto.load` make one."""

    @in_float64
    def __init__(
        self, problem: ParametricProblem, config: Config, setup: FamilySetup, parameters: Parameters
    ) -> None:
        problem, self._setup = with_integrator(problem, setup.integrator), setup
        self._problem, self._config, self._proposer = problem, config, Proposer(problem, config, setup)
        self._polisher = Polisher(problem, config, setup.scales)
        require_fit(problem, setup)
        # Native code reads NumPy's arrays in place.
        self._parameters = (jax.device_get if lanes.uses_kernels() else jax.device_put)(parameters)
        self._asker = Asker(
            Answering(self._proposer, self._polisher.solver, config.finishing.tolerance), self._parameters
        )
        self._range = QueryRange.of(problem, setup, config.seed)

    @property
    def family(self) -> Family:
        """The one that it was trained on."""
        return self._problem.family

    def plan(
        self,
        query: Query,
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
        if seconds is not None and not (isinstance(seconds, Real) and seconds > 0):
            raise InputError(f"seconds must be a positive number, not {seconds!r}")
        deadline, fallback = (np.inf, fallback) if seconds is None else (clock.now() + seconds, False)
        vector = self._problem.fields.vector(query)
        return announced(self.answer(vector, samples, seed, fallback, warm_start, deadline))

    @in_float64
    def export(self, folder: Location, cpu: str = "native") -> Exported:
        """Write sbto_planner.o and sbto_planner.h, for C, with an example and a CMake file. It has no search.

        `cpu` is "native" for this one, "x86-64", "avx2" or "aarch64". It ends by comparing the object with the
        problem's own functions on fresh queries; print what it returns to see how many were solved.
        """
        if self._problem.embedding:
            raise InputError(
                "this planner cannot be exported: it has phases, x0_bounds, control_rate_bounds or a Boundary"
            )
        embedded = Embedded(*self._asker)
        return export(embedded, usable_folder(folder), cpu, rng_for(self._config.seed, Stream.QUERIES, 3))

    @in_float64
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
        with shortcuts.taken():
            return trusting_jax(partial(self._answer, query, samples, seed, fallback, warm_start, deadline))

    def _answer(
        self,
        query: np.ndarray,
        samples: int,
        seed: int,
        fallback: bool,
        warm_start: Result | None,
        deadline: float,
    ) -> Result:
        problem = self._problem
        familiar = self._range.wrapped(problem, query)
        outside = self._range.warnings(problem, familiar)
        asked = {name: value.tolist() for name, value in problem.fields.arrays(query).items()}
        diagnostics: dict[str, Any] = dict(finish="polish", warnings=[*outside], fallback=False, query=asked)
        question = Question(query, familiar, self._asker.earlier(warm_start), np.float64(deadline))
        tried = self._asker.tried(question, samples, seed)
        (draws, solved, multipliers, places, allowance, *_), mend = tried, None
        if not solved.outcome.feasible.any() or (fallback and outside and not tried.continued):
            if clearings(problem):
                require_clear_start(problem.at(query))
            causes = _causes(solved, self._asker.start(query), outside)
            if tried.late:
                raise NoStart(f"the deadline came before any plan was feasible{causes}")
            if not fallback:
                raise ProblemError(
                    f"none of {samples} draws led to a feasible plan, and the fallback is off{causes}"
                )
            config, places = replace(self._config, samples=samples, seed=seed), np.arange(samples)
            polisher = Polisher(problem.at(query), config, allowance=allowance)
            solved, multipliers = searched(polisher, solved, causes, diagnostics), None
            mend = polisher.at_more_points
        result = verify(problem, solved, diagnostics, self._config.temperature, None, allowance, True, mend)
        result = result.some(
            places,
            feedback=partial(self._gains, query, allowance),
            draws=draws.states,
            multipliers=None if multipliers is None else multipliers[places],
        )
        return as_stated(result, problem.embedding)

    def _gains(
        self, query: np.ndarray, allowance: Allowance | None, plan: Plans, converged: bool
    ) -> np.ndarray:
        polisher = Polisher(self._problem.at(query), self._config, allowance=allowance)
        return polisher.gains(plan.posed(query), converged)


def searched(polisher: Polisher, drawn: Solved, causes: str, diagnostics: dict[str, Any]) -> Solved:
    """The fallback: plans for one query as `solve` finds them, beside what the draws led to."""
    config, at_hand = polisher.config, concatenate([polisher.first_plans, drawn])
    found = Searched(polisher.filed(None, at_hand))
    if not polisher.survey.probe.convex:
        found = search(polisher, found.archive, 1, Executor(), Budget(None))
    if (archive := found.archive) is None:
        raise NoStart(f"no feasible plan was found for this query{causes}{found.account(culprits(polisher))}")
    diagnostics |= {"fallback": True, "sweeps": len(found.blames)}
    samples = polisher.untrained(archive._replace(leads=True), 0, config.samples)
    return with_routes(samples, polisher.filed(archive, samples) or archive, config.finishing.tolerance)


def _causes(drawn: Solved, start: Start, outside: list[str]) -> str:
    """What may be why a query has no plan, to follow a clause."""
    causes = [*outside, start.trouble()] if start.broken else [*outside]
    if np.any(drawn.outcome.status == Status.INACCURATE):
        causes.append("some plans are feasible only through the integrator's errors")
    return "".join(f"; {cause}" for cause in causes)
