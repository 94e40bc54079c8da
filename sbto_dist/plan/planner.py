"""Answers queries with a trained sampler: draw, polish and check, and search if that fails."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sbto_dist import lanes
from sbto_dist.config import MAX_SAMPLES, Config
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.lanes import shortcuts
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learn.family.setup import FamilySetup, require_fit
from sbto_dist.learn.team import trusting_jax
from sbto_dist.plan.fallback import require_a_way, searched
from sbto_dist.plan.family_solver import QUICK, FamilySolver
from sbto_dist.plan.finish import Finished
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Result
from sbto_dist.plan.verify import plans_result
from sbto_dist.problem.family import Family, Query
from sbto_dist.propose.codec import anchored
from sbto_dist.propose.conditional import Proposer
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved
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
        self._problem, self._config, self._codec = problem, config, setup.codec
        self._proposer, self._solver = (
            Proposer(problem, config, setup.codec),
            FamilySolver(problem, config, setup.scales, QUEUE),
        )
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
            solved, places = self._polished(query, samples, seed, warm_start)
            diagnostics: dict[str, Any] = {"finish": "polish", "warnings": [], "fallback": False}
            if not solved.outcome.feasible.any():
                require_a_way(problem.at(query))
                if not fallback:
                    raise ProblemError(
                        f"none of {samples} draws led to a feasible plan, and the fallback is off"
                    )
                config, places = replace(self._config, samples=samples, seed=seed), np.arange(samples)
                solved = searched(problem.at(query), config, diagnostics)
            finished = Finished.of_guesses(solved)
            return plans_result(
                problem, None, finished, diagnostics, self._config.temperature, few=True
            ).some(places)

        with shortcuts.taken():
            result = trusting_jax(work, lanes.through_xla)
        assert isinstance(result, Result)
        result.diagnostics["query"] = {
            name: value.tolist() for name, value in problem.fields.query(query).items()
        }

        def gains(plan: Plans, converged: bool) -> np.ndarray:
            whole = plan._replace(parameters=np.hstack([plan.parameters, query[None]]))
            return Polisher(problem.at(query), self._config).gains(whole, converged)

        return replace(result, parameters=result.parameters[:, : -len(query)], feedback=gains)

    def _polished(
        self, query: np.ndarray, samples: int, seed: int, warm_start: Result | None
    ) -> tuple[Solved, np.ndarray]:
        """Plans, and which of them each sample is. One draw stands for those that are like it, unless all fail."""
        count = samples - (warm_start is not None)
        queries = np.tile(query, (samples, 1))
        points = self._proposer.points(self._parameters, queries, rng_for(seed, Stream.DRAWS))
        originals = np.full(count, -1)
        while len(left := np.flatnonzero(originals < 0)):
            originals[left[~(self._codec.distances(points[left], points[left[0]]) > ALIKE)]] = left[0]
        distinct, places = np.unique(originals, return_inverse=True)
        starts = [self._proposer.plans(points[distinct], queries[distinct])] if count else []
        if warm_start is not None:
            starts, places = [*starts, self._remainder(warm_start, query)], np.append(places, len(distinct))
        solved = self._solver.polish(concatenate(starts), QUICK)
        if not solved.outcome.feasible.any():
            return self._solver.polish(self._proposer.plans(points, queries)), np.arange(samples)
        return solved, places

    def _remainder(self, earlier: Result, query: np.ndarray) -> Plans:
        """What is left of its best plan, spread over the horizon."""
        problem, instance = self._problem, self._problem.instances(query[None])
        shapes = (problem.horizon + 1, len(problem.x0)), (problem.horizon, problem.control_dim)
        shapes += ((problem.parameter_dim - problem.query_dim,),)  # type: ignore[assignment]
        if not isinstance(earlier, Result) or tuple(part.shape[1:] for part in earlier.plans) != shapes:
            raise InputError("warm_start must be a result of this planner")
        states, controls, parameters = take(earlier.plans, [earlier.best])
        offsets = (states[0, :-1] - instance.x0) / (
            np.ptp(states[0], axis=0) + 0.01 * np.ptp(states) + 1e-300
        )
        done = int(np.sum(offsets**2, axis=1).argmin())
        left = anchored(
            Plans(states[:, done:], controls[:, done:], parameters).resampled(problem.horizon),
            query[None],
            instance,
        )
        shorter = problem.at(query).stretched(left.parameters, np.array([1 - done / problem.horizon]))
        return left._replace(parameters=shorter)
