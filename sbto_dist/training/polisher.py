"""The local solver in a run: on its own guesses, which needs no sampler, or on the sampler's draws."""

import numpy as np

from sbto_dist import lanes
from sbto_dist.compiling import in_float64
from sbto_dist.optimize.feedback import feedback_gains
from sbto_dist.optimize.lane import Aim
from sbto_dist.optimize.local import QUEUE, LocalSolver, Solved
from sbto_dist.optimize.scaling import measure_scales
from sbto_dist.optimize.shooting import Shooting
from sbto_dist.problem import Problem, Target
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.search.multistart import Survey, restart_failures, survey
from sbto_dist.search.source import draw_guesses
from sbto_dist.training.config import Config
from sbto_dist.transcription.diagnosis import require_derivatives
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans, put, take


def polisher_for(subject: Problem | Target, config: Config) -> "Polisher | None":
    """None if the run's samples do not go through the interior-point method."""
    if isinstance(subject, Target) or config.finish != "polish" or config.finishing.method == "lbfgs":
        return None
    return None if build_model(subject).simulated and not subject.constraints else Polisher(subject, config)


class Polisher:
    """All that it keeps follows from the problem and the seed, so every copy gives the same plans."""

    def __init__(self, problem: Problem, config: Config) -> None:
        self.problem, self._config = problem, config
        self._aim = Aim(tolerance=config.finishing.tolerance, iterations=config.finishing.iterations)
        self._surveys: dict[bool, tuple[Survey, list[LocalSolver], Solved]] = {}

    @property
    def first_plans(self) -> Solved:
        """Those that the scales were measured on."""
        return self._surveyed[2]

    @in_float64
    def from_guesses(self, chunk: int, count: int) -> Solved:
        found, solvers, first = self._surveyed
        rng = rng_for(self._config.seed, Stream.GUESSES, 1, chunk)
        if chunk == 0 and count <= QUEUE:
            solved = take(first, slice(count))
        else:
            solved = self.optimize(
                draw_guesses(solvers[0].shooting, found.source, count, float(found.width), rng)
            )
        return restart_failures(solvers[-1], solved, first, self._aim, rng)

    @in_float64
    def optimize(self, plans: Plans, nearby: bool = False) -> Solved:
        """A discrete choice has no slope, so a problem with smooth stand-ins is solved in that form first."""
        solvers = self._surveyed[1]
        if nearby:
            return solvers[-1].optimize(plans, self._aim.nearby())
        return self._exactly(solvers, solvers[0].optimize(plans, self._aim))

    @in_float64
    def polish(self, draws: Plans, costs: np.ndarray, chunk: int) -> Solved:
        """`costs` are infinite for draws that are not feasible. No plan comes back worse than its draw."""
        solved = self.optimize(draws)
        worse = np.flatnonzero(
            np.isfinite(costs) & ~(solved.outcome.feasible & (solved.outcome.cost <= costs))
        )
        settled = solved.outcome.converged & np.isclose(
            solved.outcome.cost, costs, 10 * self._aim.tolerance, 0
        )
        kept = solved.outcome._replace(converged=settled, feasible=np.isfinite(costs), cost=costs)
        solved = put(solved, worse, take(Solved(draws, kept), worse))
        rng = rng_for(self._config.seed, Stream.GUESSES, 2, chunk)
        return restart_failures(self._surveyed[1][-1], solved, self.first_plans, self._aim, rng)

    def with_best(self, solved: Solved, known: Plans | None) -> Solved:
        """If the first plans, or those that the `known` ones lead to, hold a better one, it replaces the worst."""
        for others in [self.first_plans, *([] if known is None else [self.optimize(known, nearby=True)])]:
            own, theirs = (np.where(s.outcome.feasible, s.outcome.cost, np.inf) for s in (solved, others))
            if theirs.min() < own.min() and not np.isclose(
                theirs.min(), own.min(), 10 * self._aim.tolerance, 0
            ):
                solved = put(solved, own.argmax(), take(others, theirs.argmin()))
        return solved

    @in_float64
    def gains(self, plan: Plans, converged: bool) -> np.ndarray:
        return feedback_gains(self._surveyed[1][-1], plan, converged)

    @property
    def _surveyed(self) -> tuple[Survey, list[LocalSolver], Solved]:
        # What faulty kernels have found is not used once XLA takes over.
        if lanes.uses_kernels() not in self._surveys:
            self._surveys[lanes.uses_kernels()] = self._survey()
        return self._surveys[lanes.uses_kernels()]

    @in_float64
    def _survey(self) -> tuple[Survey, list[LocalSolver], Solved]:
        config, second_order = self._config, self._config.finishing.method == "newton"
        smooth, rng = Shooting.of(self.problem, True, second_order), rng_for(config.seed, Stream.GUESSES)
        try:
            found, solved = survey(smooth, self._aim, config.sampler.source_width or 1.0, rng)
        except (ValueError, TypeError, NotImplementedError):
            require_derivatives(smooth.model)
            raise
        solvers = [LocalSolver(smooth, found.scales)]
        if self.problem.relaxed:
            exact = Shooting.of(self.problem, False, second_order)
            solvers.append(LocalSolver(exact, measure_scales(exact, solved.plans, *found.scales[:2])))
        return found, solvers, self._exactly(solvers, solved)

    def _exactly(self, solvers: list[LocalSolver], solved: Solved) -> Solved:
        if len(solvers) == 1:
            return solved
        exact = solvers[1].optimize(solved.plans, self._aim.nearby())
        return exact._replace(outcome=exact.outcome._replace(first_cost=solved.outcome.first_cost))
