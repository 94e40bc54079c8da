"""Rungs, the one loop that climbs them, and the ladder of one problem. `kinds.py` lists the rungs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from sbto_dist.config import Config
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.plan.archive import Archive, archived
from sbto_dist.plan.polisher import Polisher
from sbto_dist.problem import Problem, Target
from sbto_dist.propose.guesses import draw_guesses, first_range
from sbto_dist.propose.proposal import Blame, Prompt, Proposal, Proposer
from sbto_dist.propose.recovery import Start
from sbto_dist.propose.settings import SearchSettings
from sbto_dist.propose.survey import Survey, naming_derivatives
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import QUEUE, LocalSolver, Solved
from sbto_dist.solver.options import SolverOptions
from sbto_dist.solver.scaling import extents, measure_scales, typical
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.plans import Plans

S = TypeVar("S")


class Rung(NamedTuple, Generic[S]):
    step: Callable[[S], S]
    when: Callable[[S], Any] = lambda _: True
    last: bool = False
    """Whether the climb ends once it is taken."""


@in_float64
def climb(rungs: Iterable[Rung[S]], at: S) -> S:
    for step, when, last in rungs:
        if when(at):
            at = step(at)
            if last:
                break
    return at


class Attempt(NamedTuple):
    """What the rungs of an opening or of an expansion pass on."""

    ladder: "Ladder"
    prompt: Prompt
    solver: LocalSolver
    query: np.ndarray
    exactly: Callable[[Solved], Solved] = lambda solved: solved
    """From the solver's plans to those of the real problem."""
    solved: Solved | None = None
    blame: Blame | None = None
    """Of the latest tree."""

    @property
    def survey(self) -> Survey:
        return self.prompt.survey

    @property
    def plans(self) -> Solved:
        assert self.solved
        return self.solved

    def unsolved(self) -> bool:
        return self.solved is None or not self.solved.outcome.feasible.any()

    def surveyed(self, survey: Survey) -> "Attempt":
        """Begun again, in its scales."""
        solver = LocalSolver(survey.probe.shooting, survey.scales)
        return self._replace(prompt=self.prompt._replace(survey=survey), solver=solver, solved=None)

    def solving(self, proposal: Proposal, solve: Callable[["Attempt", Plans], Solved]) -> "Attempt":
        at = self._replace(blame=proposal.blame or self.blame)
        if proposal.guesses is None:
            return at
        solved = self.exactly(solve(self, proposal.guesses.posed(self.query)))
        return at._replace(solved=concatenate([self.solved, solved]) if self.solved else solved)


class Kind(NamedTuple):
    """All that differs between kinds of problem, in what is tried."""

    opening: tuple[Rung[Attempt], ...]
    """To the first plans, and the scales."""
    expansion: tuple[Rung[Attempt], ...]
    """A worker's part in a round of the search."""
    new_query: tuple[Rung[Attempt], ...]
    """The same in training, where other queries are waiting."""
    search: tuple[Rung[Any], ...]
    """A run's, after its first plans."""
    tree: Proposer
    first_tree: Proposer
    """For when every first guess is trapped."""
    from_guesses: Callable[[LocalSolver, Plans, SolverOptions], Solved] = LocalSolver.optimize
    settings: SearchSettings = SearchSettings()
    tree_outrun: float = SolverOptions().outrun
    curved: float = SolverOptions().curved
    rival: float = 0.2
    """A round of the search gains if it finds a new route within this share of the best cost."""
    dear: bool = False
    """Whether no plan is made beyond those that were asked for."""
    probing: bool = True
    """Whether the functions are tried at will: for traps, for a way back from a bad start, and for what to blame."""
    polish: str = "interior point"
    """Or "lbfgs", or "lbfgs, on the cheapest"."""
    defaults: str = "plain"
    """Its row in `runs/defaults.py`."""
    scatters: bool = False
    """Whether the sampler's source is sought by a wide scatter, with no derivative."""
    ends_in_the_engine: bool = False
    """Whether training's last epochs leave the kernel that stands in for MuJoCo."""
    guided: bool = True
    """Whether a controller's episodes start along plans."""


@dataclass(frozen=True, eq=False)
class Ladder:
    """All that it keeps follows from these, so every process has the same. It is worked out when first needed."""

    subject: Problem | Target
    config: Config
    kind: Kind
    scales: Scales | None = None
    """For all the queries of a family, in place of those of the opening."""
    eased: Allowance | None = None
    """For one query's start."""
    queue: int = QUEUE
    restores: bool = True
    """False if all its guesses follow the dynamics, so that the solver needs no phase to restore them."""

    @property
    def problem(self) -> Problem:
        assert isinstance(self.subject, Problem)
        return self.subject

    @property
    def method(self) -> str:
        """Of the polish of the run's own samples."""
        if self.config.finish != "polish":
            return "none"
        asked = self.config.finishing.method == "lbfgs" and self.kind.polish == "interior point"
        return "lbfgs" if asked else self.kind.polish

    @property
    def keeps_archive(self) -> bool:
        return self.method == "interior point"

    @cached_property
    def options(self) -> SolverOptions:
        own = self.config.finishing
        return SolverOptions(tolerance=own.tolerance, iterations=own.iterations, curved=self.kind.curved)

    @property
    def survey(self) -> Survey:
        return self._opened[0]

    @cached_property
    def first_plans(self) -> Solved:
        """Those that the scales were measured on."""
        return self.polisher.exactly(self._opened[1])

    @property
    def allowance(self) -> Allowance | None:
        """For a start that is a little past a constraint. Only the local solver can use one."""
        return self.eased if self.scales or not self.keeps_archive else self.survey.probe.shooting.allowance

    @cached_property
    @in_float64
    def polisher(self) -> Polisher:
        shooting = self._shooting(False, self.allowance)
        scales = self.scales or self.survey.scales
        smooth = None
        if self.problem.relaxed and not self.scales:
            smooth = LocalSolver(self.survey.probe.shooting, scales)
            scales = measure_scales(shooting, self._opened[1].plans, self.survey.sizes)
        return Polisher(LocalSolver(shooting, scales, self.queue), self.options, smooth)

    @in_float64
    def filed(self, archive: Archive | None, found: Solved) -> Archive | None:
        return archived(self.problem, archive, found, self.config.temperature)

    def at(self, query: np.ndarray, **changes: Any) -> "Ladder":
        """Of one of its family's queries."""
        return replace(self, subject=self.problem.at(query), **changes)  # type: ignore[attr-defined]

    @cached_property
    @in_float64
    def start(self) -> Start:
        shooting, rng = self._shooting(False, None), rng_for(self.config.seed, Stream.GUESSES, 5)

        def sizes() -> np.ndarray:
            if self.scales:
                return self.scales.sizes(len(self.problem.x0))
            low, high = shooting.decision_bounds
            span = first_range(shooting, low, high, rng)
            otherwise = np.pad(span.states, (0, len(low)), constant_values=1.0)
            return typical(extents(draw_guesses(shooting, span, QUEUE, 1.0, rng)), otherwise)

        return Start(shooting.model, self.problem, sizes, self.kind.probing)

    @in_float64
    def attempt(self, rng: np.random.Generator, query: np.ndarray | None = None, **told: Any) -> Attempt:
        """With nothing tried yet, at the subject's own query or another. The proposers are `told` the rest."""
        survey = self.survey if query is None else self.survey.at(query)
        prompt, polisher = Prompt(survey, self.kind.settings, rng, **told), self.polisher
        return Attempt(self, prompt, polisher.first, survey.probe.shooting.problem.query, polisher.exactly)

    @cached_property
    @in_float64
    def _opened(self) -> tuple[Survey, Solved]:
        """With the first allowance under which a plan is found, if the start needs any."""

        def parameters() -> np.ndarray:
            if not self.problem.parameter_dim:
                return np.zeros(0)
            plans, outcome = self._opening(self.start.widest())[1]
            return plans.parameters[outcome.feasible_costs.argmin()]

        with naming_derivatives(self._shooting(True, None)):
            for allowance in [self.eased] if self.problem.query_dim else self.start.allowances(parameters):
                found = self._opening(allowance)
                if found[1].outcome.feasible.any() or not (allowance and allowance.noticeable):
                    break
        return found

    def _opening(self, allowance: Allowance | None) -> tuple[Survey, Solved]:
        shooting, rng = self._shooting(True, allowance), rng_for(self.config.seed, Stream.GUESSES)
        low, high = shooting.decision_bounds
        span, width = first_range(shooting, low, high, rng), self.config.sampler.source_width or 1.0
        prompt = Prompt(
            survey := Survey.of(shooting, span, width, rng, self.kind.probing), self.kind.settings, rng
        )
        at = climb(
            self.kind.opening, Attempt(self, prompt, LocalSolver(shooting, survey.scales), self.problem.query)
        )
        return at.survey, at.plans

    def _shooting(self, relaxed: bool, allowance: Allowance | None) -> Shooting:
        shooting = Shooting.of(self.problem, relaxed, self.config.finishing.method == "newton", allowance)
        return replace(shooting, restores=self.restores)
