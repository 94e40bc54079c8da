"""The local solver and the search, for many queries at once and in one set of scales."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sbto_dist.config import Config
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.search import FAILING
from sbto_dist.propose.codec import anchored
from sbto_dist.propose.convexity import ConvexityProbe
from sbto_dist.propose.guesses import draw_guesses
from sbto_dist.propose.survey import SWEPT_PATIENCE, among_obstacles
from sbto_dist.propose.tree import Effort, style_of, sweep
from sbto_dist.solver.lane import SolverOptions
from sbto_dist.solver.local import QUEUE, LocalSolver, Solved
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import Plans, put, take

NEARBY = SolverOptions(gap=0.2, push=1e-4, damping=30.0, penalty=30.0, iterations=150, patience=35)
"""For a draw, which is either near an optimum or of little use. Its first steps are short, so that it is
repaired before its cost can pull it through an obstacle."""
QUICK = NEARBY._replace(gap=0.4, damping=1.0, penalty=20.0, patience=25)
"""For the first try at a trained sampler's draw. It takes a quarter fewer iterations, and fails more often."""
CENTRED = SolverOptions(gap=0.4, tolerance=0.4, push=0.01, damping=1.0, iterations=30)
STAGES = 5
CHEAP_GUESSES = 4
"""Beside each sweep."""


class FamilySolver:
    def __init__(
        self, problem: ParametricProblem, config: Config, scales: Scales | None, queue: int = QUEUE
    ) -> None:
        """Without `scales`, those of the problem's own query serve."""
        self.problem, self._config = problem, config
        self._shooting = Shooting.of(problem, False, config.finishing.method == "newton")
        self._solver = LocalSolver(self._shooting, scales or self._polisher.scales, queue)
        self._aim = SolverOptions(
            tolerance=config.finishing.tolerance, iterations=config.finishing.iterations
        )

    def polish(self, plans: Plans, aim: SolverOptions = NEARBY) -> Solved:
        """Each plan's parameters end with its own query."""
        return self._solver.optimize(plans, aim._replace(tolerance=self._aim.tolerance))

    def centred(self, plans: Plans) -> Plans:
        """Optima, eased away from their constraints. Those vary more smoothly, and a draw near one is still clear."""
        eased = self._solver.run(plans, CENTRED)
        kept = eased.outcome.violation < 1e-3
        return put(plans, kept, take(eased.plans, kept))

    def guess(self, query: np.ndarray, rng: np.random.Generator) -> Solved:
        """Some cheap guesses, polished."""
        terrain, width = self._terrain_at(query), float(self._polisher.survey.width)
        guesses = draw_guesses(terrain.shooting, terrain.source, CHEAP_GUESSES, width, rng)
        return self._solver.optimize(guesses, among_obstacles(self._aim, terrain))

    def search(self, query: np.ndarray, style: int, rng: np.random.Generator, hasty: bool = False) -> Solved:
        """One sweep, polished; and cheap guesses too, unless they are known to fail."""
        terrain, found = self._terrain_at(query), []
        if not terrain.convex and (
            swept := sweep(terrain, style_of(style), Effort(hasty=hasty), None, rng).guesses
        ):
            found.append(self._solver.optimize(swept, self._aim._replace(patience=SWEPT_PATIENCE / 2)))
        if not found or not terrain.obstacles or self._polisher.survey.success >= FAILING:
            found.append(self.guess(query, rng))
        return concatenate(found)

    def carry(self, plans: Plans, queries: np.ndarray) -> Solved:
        """Each plan, while its own query is moved to one of these in stages."""
        count, origins = self.problem.query_dim, plans.parameters[:, -self.problem.query_dim :]
        for stage in range(1, STAGES + 1):
            between = queries - (1 - stage / STAGES) * (queries - origins)
            starts = anchored(
                plans._replace(parameters=plans.parameters[:, :-count]),
                between,
                self.problem.instances(between),
            )
            solved = self._solver.optimize(
                starts, NEARBY._replace(tolerance=self._aim.tolerance if stage == STAGES else 1e-3)
            )
            plans = solved.plans
        return solved

    @cached_property
    def _polisher(self) -> Polisher:
        return Polisher(self.problem, self._config)

    def _terrain_at(self, query: np.ndarray) -> ConvexityProbe:
        terrain, shooting = (
            self._polisher.survey.terrain,
            replace(self._shooting, problem=self.problem.at(query)),
        )
        # Where the survey has narrowed a range that was far too wide, that holds for every query.
        low, high = np.where(
            np.equal(terrain.source[:2], self._shooting.decision_bounds),
            shooting.decision_bounds,
            terrain.source[:2],
        )
        low[-len(query) :] = high[-len(query) :] = query
        return terrain.moved_to(shooting, terrain.source._replace(low=low, high=high))
