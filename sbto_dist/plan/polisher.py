"""The local solver in a run: on cheap guesses, on the search's, on an archive's plans or on the sampler's draws."""

from typing import NamedTuple

import numpy as np

from sbto_dist import lanes
from sbto_dist.config import Config
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.plan.archive import Archive, archived
from sbto_dist.plan.search import FAILING, Finding, Round
from sbto_dist.problem import Problem, Target
from sbto_dist.propose.guesses import draw_guesses
from sbto_dist.propose.survey import SWEPT_PATIENCE, Survey, among_obstacles, restart_failures, survey
from sbto_dist.propose.tree import style_of, sweep
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.feedback import feedback_gains
from sbto_dist.solver.lane import SolverOptions
from sbto_dist.solver.local import QUEUE, LocalSolver, Solved
from sbto_dist.solver.scaling import measure_scales
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.solver.tracking import tracking_gains
from sbto_dist.transcription.diagnosis import require_derivatives
from sbto_dist.transcription.model import build_model, control_bounds, engine_of, is_rough
from sbto_dist.transcription.plans import Plans, put, take

GUESSES_BESIDE_A_SWEEP = 16


class _Surveyed(NamedTuple):
    survey: Survey
    smooth: LocalSolver
    exact: LocalSolver
    """The same one, unless the problem has smooth stand-ins."""
    first: Solved


def polisher_for(subject: Problem | Target, config: Config) -> "Polisher | None":
    """None if the run's samples do not go through the interior-point method."""
    if isinstance(subject, Target) or config.finish != "polish" or config.finishing.method == "lbfgs":
        return None
    return None if build_model(subject).simulated and not subject.constraints else Polisher(subject, config)


class Polisher:
    """All that it keeps follows from the problem and the seed, so every copy gives the same plans."""

    def __init__(self, problem: Problem, config: Config) -> None:
        self.problem, self._config = problem, config
        self._aim = SolverOptions(
            tolerance=config.finishing.tolerance, iterations=config.finishing.iterations
        )
        self._surveys: dict[bool, _Surveyed] = {}

    @property
    def survey(self) -> Survey:
        return self._surveyed.survey

    @property
    def scales(self) -> Scales:
        return self._surveyed.exact.scales

    @property
    def first_plans(self) -> Solved:
        """Those that the scales were measured on."""
        return self._surveyed.first

    @in_float64
    def guesses(self, count: int, rng: np.random.Generator) -> Plans:
        found = self.survey
        return draw_guesses(self._surveyed.smooth.shooting, found.source, count, float(found.width), rng)

    @in_float64
    def untrained(self, chunk: int, count: int, archive: Archive | None) -> Solved:
        """A chunk of plans that no sampler drew."""
        rng, spare = rng_for(self._config.seed, Stream.GUESSES, 1, chunk), self.first_plans
        if archive and archive.leads:
            shaken, spare = archive.draw(self.problem, count, self._config.temperature, rng), archive.solved
            solved = self._solve(shaken, self._aim._replace(gap=0.03, push=0.01, patience=SWEPT_PATIENCE))
        elif chunk == 0 and count <= QUEUE:
            solved = take(spare, slice(count))
        else:
            solved = self._solve(self.guesses(count, rng), among_obstacles(self._aim, self.survey.terrain))
        return restart_failures(self._surveyed.exact, solved, spare, self._aim, rng)

    @in_float64
    def explore(self, at: Round, chunk: int) -> Finding:
        """One sweep of a round; and more cheap guesses, if those work."""
        found, config, solved = self.survey, self._config, []
        rng, style = (
            rng_for(config.seed, Stream.SWEEPS, at.number, chunk),
            at.number * config.search.sweeps + chunk,
        )
        guesses, blame = sweep(found.terrain, style_of(style), at.effort, at.parameters, rng)
        if guesses is not None:
            solved.append(self._solve(guesses, self._aim._replace(patience=SWEPT_PATIENCE)))
        if found.success >= FAILING:
            aim = among_obstacles(self._aim, found.terrain)
            solved.append(self._solve(self.guesses(GUESSES_BESIDE_A_SWEEP, rng), aim))
        return Finding(concatenate(solved) if solved else None, blame)

    @in_float64
    def optimize(self, plans: Plans) -> Solved:
        return self._solve(plans, self._aim)

    @in_float64
    def polish(self, draws: Plans, costs: np.ndarray, chunk: int) -> Solved:
        """`costs` are infinite for draws that are not feasible. No plan comes back worse than its draw."""
        solved = self.optimize(draws)
        worse = np.flatnonzero(np.isfinite(costs) & ~(solved.outcome.feasible_costs <= costs))
        settled = solved.outcome.converged & np.isclose(
            solved.outcome.cost, costs, 10 * self._aim.tolerance, 0
        )
        kept = solved.outcome._replace(converged=settled, feasible=np.isfinite(costs), cost=costs)
        solved = put(solved, worse, take(Solved(draws, kept), worse))
        rng = rng_for(self._config.seed, Stream.GUESSES, 2, chunk)
        return restart_failures(self._surveyed.exact, solved, self.first_plans, self._aim, rng)

    @in_float64
    def filed(self, archive: Archive | None, found: Solved) -> Archive | None:
        return archived(self._surveyed.exact.shooting.model, archive, found, self._config.temperature)

    @in_float64
    def first_archive(self, earlier: Archive | None) -> Archive | None:
        """Of the first plans, and of those that an `earlier` archive leads to. Its problem may have been another."""
        archive = self.filed(None, self.first_plans)
        if earlier is not None:
            archive = self.filed(
                archive, self._surveyed.exact.optimize(earlier.solved.plans, self._aim.nearby())
            )
        return archive and archive._replace(leads=not self.survey.success or bool(earlier and earlier.leads))

    @in_float64
    def gains(self, plan: Plans, converged: bool) -> np.ndarray:
        if (engine := engine_of(self.problem)) and (is_rough(self.problem) or not engine.stand_in):
            return tracking_gains(engine, control_bounds(self.problem), plan)
        return feedback_gains(self._surveyed.exact, plan, converged)

    @property
    def _surveyed(self) -> _Surveyed:
        # What faulty kernels have found is not used once XLA takes over.
        if lanes.uses_kernels() not in self._surveys:
            self._surveys[lanes.uses_kernels()] = self._survey()
        return self._surveys[lanes.uses_kernels()]

    @in_float64
    def _survey(self) -> _Surveyed:
        config, second_order = self._config, self._config.finishing.method == "newton"
        shooting, rng = Shooting.of(self.problem, True, second_order), rng_for(config.seed, Stream.GUESSES)
        try:
            found, solved = survey(
                shooting, self._aim, config.sampler.source_width or 1.0, rng, config.search.rounds > 0
            )
        except (ValueError, TypeError, NotImplementedError):
            require_derivatives(shooting.model)
            raise
        smooth = exact = LocalSolver(shooting, found.scales)
        if self.problem.relaxed:
            shooting = Shooting.of(self.problem, False, second_order)
            exact = LocalSolver(shooting, measure_scales(shooting, solved.plans, *found.scales[:2]))
            solved = self._again(exact, solved)
        return _Surveyed(found, smooth, exact, solved)

    def _solve(self, plans: Plans, aim: SolverOptions) -> Solved:
        """A discrete choice has no slope, so a problem with smooth stand-ins is solved in that form first."""
        solved = self._surveyed.smooth.optimize(plans, aim)
        return self._again(self._surveyed.exact, solved) if self.problem.relaxed else solved

    def _again(self, solver: LocalSolver, solved: Solved) -> Solved:
        exact = solver.optimize(solved.plans, self._aim.nearby())
        return exact._replace(outcome=exact.outcome._replace(first_cost=solved.outcome.first_cost))
