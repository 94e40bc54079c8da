"""Answers queries with a trained sampler: draw, polish and check, and search if that fails."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sbto_dist.config import MAX_SAMPLES, Config
from sbto_dist.errors import InputError, NoStart, ProblemError
from sbto_dist.lanes import shortcuts
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.plan.archive import with_routes
from sbto_dist.plan.executor import Budget, Executor
from sbto_dist.plan.impossible import require_a_way
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Result
from sbto_dist.plan.search import Searched, search
from sbto_dist.plan.verify import trusting_jax, verify
from sbto_dist.problem.family import Family, Query
from sbto_dist.propose.codec import anchored
from sbto_dist.propose.conditional import FamilySetup, Proposer, require_fit
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import DRAWN, HASTY
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import Plans, take

QUEUE = 4
ALIKE = 0.15
"""Draws that are this close, in the root mean square of their variables' spreads, are taken to share an optimum."""


class Planner:
    """A sampler that has been trained on a family. `sbto.learn` and `sbto.load` make one."""

    @in_float64
    def __init__(
        self, problem: ParametricProblem, config: Config, setup: FamilySetup, parameters: Parameters
    ) -> None:
        self._problem, self._config, self._proposer = problem, config, Proposer(problem, config, setup.codec)
        self._polisher = Polisher(problem, config, setup.scales, QUEUE)
        require_fit(problem, setup)
        self._parameters = jax.device_put(parameters)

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
    ) -> Result:
        """Plans for one query, as exact as those of `solve`. It compiles nothing after its first call.

        If no draw leads to a feasible plan it searches, and sets `diagnostics["fallback"]`; with `fallback=False`,
        or if that fails too, it raises `ProblemError`. `warm_start` is an earlier result, whose best plan is tried
        in place of the last draw, from wherever on it the new start is nearest.
        """
        for name, value, least in (("samples", samples, 1), ("seed", seed, 0)):
            if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")
        if samples > MAX_SAMPLES:
            raise InputError(f"samples must be at most {MAX_SAMPLES}, not {samples}")
        result = self.answer(self._problem.fields.vector(query), samples, seed, fallback, warm_start)
        for warning in result.diagnostics["warnings"]:
            warnings.warn(warning, stacklevel=2)
        return result

    @in_float64
    def answer(
        self,
        query: np.ndarray,
        samples: int,
        seed: int,
        fallback: bool = True,
        warm_start: Result | None = None,
    ) -> Result:
        """`plan` for a query's values in one vector, sorted by name. Its warnings are in the diagnostics alone."""
        problem = self._problem
        problem.checked(query)

        def work() -> Result:
            solved, places, draws = self._polished(query, samples, seed, warm_start)
            asked = {name: value.tolist() for name, value in problem.fields.query(query).items()}
            diagnostics: dict[str, Any] = dict(finish="polish", warnings=[], fallback=False, query=asked)
            if not solved.outcome.feasible.any():
                require_a_way(problem.at(query))
                if not fallback:
                    raise ProblemError(
                        f"none of {samples} draws led to a feasible plan, and the fallback is off"
                    )
                config, places = replace(self._config, samples=samples, seed=seed), np.arange(samples)
                solved = searched(Polisher(problem.at(query), config), diagnostics)
            result = verify(problem, solved, diagnostics, self._config.temperature, few=True).some(places)
            own = result.parameters[:, : -len(query)]
            return replace(result, parameters=own, feedback=gains, draws=draws)

        def gains(plan: Plans, converged: bool) -> np.ndarray:
            whole = plan._replace(parameters=np.hstack([plan.parameters, query[None]]))
            return Polisher(problem.at(query), self._config).gains(whole, converged)

        with shortcuts.taken():
            return trusting_jax(work)

    def _polished(
        self, query: np.ndarray, samples: int, seed: int, warm_start: Result | None
    ) -> tuple[Solved, np.ndarray, np.ndarray]:
        """Plans, which of them each sample is, and the draws. One draw stands for those like it, unless all fail."""
        queries, codec = np.tile(query, (samples, 1)), self._proposer.codec
        points = self._proposer.points(self._parameters, queries, rng_for(seed, Stream.DRAWS))
        draws = self._proposer.plans(points, queries)
        originals = np.full(samples - (warm_start is not None), -1)
        while len(left := np.flatnonzero(originals < 0)):
            originals[left[~(codec.distances(points[left], points[left[0]]) > ALIKE)]] = left[0]
        distinct, places = np.unique(originals, return_inverse=True)
        starts = [take(draws, distinct)]
        if warm_start is not None:
            starts, places = [*starts, self._remainder(warm_start, query)], np.append(places, len(distinct))
        solved = self._polisher.solve(concatenate(starts), HASTY)
        if not solved.outcome.feasible.any():
            solved, places = self._polisher.solve(draws, DRAWN), np.arange(samples)
        return solved, places, draws.states

    def _remainder(self, earlier: Result, query: np.ndarray) -> Plans:
        """What is left of its best plan, spread over the horizon."""
        problem, instance = self._problem, self._problem.instances(query[None])
        shapes = (problem.horizon + 1, len(problem.x0)), (problem.horizon, problem.control_dim)
        shapes += ((problem.parameter_dim - problem.query_dim,),)  # type: ignore[assignment]
        if not isinstance(earlier, Result) or tuple(part.shape[1:] for part in earlier.plans) != shapes:
            raise InputError("warm_start must be a result of this planner")
        states, controls, parameters = take(earlier.plans, [earlier.best])
        sizes = np.ptp(states[0], axis=0) + 0.01 * np.ptp(states) + 1e-300
        done = int(np.sum(((states[0, :-1] - instance.x0) / sizes) ** 2, axis=1).argmin())
        left = Plans(states[:, done:], controls[:, done:], parameters).resampled(problem.horizon)
        left = anchored(left, query[None], instance)
        shorter = problem.at(query).stretched(left.parameters, np.array([1 - done / problem.horizon]))
        return left._replace(parameters=shorter)


def searched(polisher: Polisher, diagnostics: dict[str, Any]) -> Solved:
    """The fallback: plans for one query as `solve` finds them, with no training."""
    config, found = polisher.config, Searched(polisher.filed(None, polisher.first_plans))
    if not polisher.survey.probe.convex:
        found = search(polisher, found.archive, 1, Executor(), Budget(None))
    if (archive := found.archive) is None:
        raise NoStart(f"no feasible plan was found for this query{found.account()}")
    diagnostics |= {"fallback": True, "sweeps": len(found.blames)}
    samples = polisher.untrained(archive._replace(leads=True), 0, config.samples)
    return with_routes(samples, polisher.filed(archive, samples) or archive, config.finishing.tolerance)
