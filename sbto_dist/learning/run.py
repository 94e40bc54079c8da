"""A whole run: the ladder's first rungs, then training, then the samples."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.family.learner import FamilyLearner
from sbto_dist.learning.family.state import FamilyState
from sbto_dist.learning.limits import check_memory
from sbto_dist.learning.loop import Progress, train
from sbto_dist.learning.single import ProblemLearner
from sbto_dist.learning.state import TrainingState
from sbto_dist.learning.team import Team
from sbto_dist.learning.trainer import Recorder, Saved
from sbto_dist.plan.executor import Budget
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Points, Result
from sbto_dist.plan.verify import trusting_jax
from sbto_dist.problem import Problem, Target
from sbto_dist.propose.source import ANOTHER_SHAPE, prepare
from sbto_dist.transcription.lifting import ParametricProblem

FAMILY_ENDS = 0.95
"""A family's training takes this share of a budget of seconds, as its samples are of one query."""


class Runner(NamedTuple):
    """Its result has the run's `state`, and in its diagnostics what was "tried" and the "seconds" of each phase."""

    team: Team
    recorder: Recorder = Recorder()
    progress: Progress = Progress()

    @in_float64
    def complete(self, subject: Problem | Target, config: Config, warm: TrainingState | None = None) -> Any:
        """From the recorder's latest checkpoint, if it has one. Gives `Points` for a `Target`, and else a `Result`."""
        check_memory(subject, config)
        budget = Budget(config.seconds)

        def work() -> Result | Points:
            self.progress.phase("preparing")
            saved = self.recorder.restore(self.progress.warn)
            if isinstance(subject, ParametricProblem):
                return self._family(subject, config, saved, budget)
            ladder = Ladder(Polisher(subject, config), self.team, budget)
            state = self._ready(
                ladder, TrainingState.of(saved or {}), warm or TrainingState(), fresh=not saved
            )
            learner = ProblemLearner(ladder.polisher, state.learned and state.learned.setup)
            state = train(
                self.team,
                learner,
                state,
                self.recorder,
                self.progress,
                partial(budget.spent, Budget.IMPROVING),
            )
            return self._sampled(ladder, state)

        return trusting_jax(work, self.team.through_xla)

    @in_float64
    def resample(self, subject: Problem, config: Config, state: TrainingState) -> Any:
        """Fresh samples. If they need a sampler and the run built none, an untrained one serves."""
        if state.learned is None:
            return self.complete(subject, replace(config, epochs=0, seconds=None), state)

        def work() -> Result | Points:
            ladder = Ladder(Polisher(subject, config), self.team, Budget(None))
            return self._sampled(
                ladder,
                state._replace(
                    archive=ladder.guess(state.archive) if ladder.polisher.keeps_archive else None
                ),
            )

        return trusting_jax(work)

    def _ready(self, ladder: Ladder, state: TrainingState, warm: TrainingState, fresh: bool) -> TrainingState:
        """With an archive if the run keeps one, and a sampler if it is to have one."""
        polisher, config, (learned, stopping, archive) = ladder.polisher, ladder.config, state
        if warm.archive and not warm.archive.fits(polisher.subject):
            raise ProblemError(ANOTHER_SHAPE)
        if learned:
            learned = ProblemLearner(polisher, learned.setup).checked(learned, "the checkpoint")
        elif warm.learned:
            setup = prepare(polisher.subject, config, warm.learned.setup)
            learned = ProblemLearner(polisher, setup).first(warm.learned.sampler)
        if not archive and polisher.keeps_archive:
            archive = ladder.guess(warm.archive)
            if fresh and not learned and not (warm.archive and archive):
                self.progress.phase("searching")
                archive = ladder.search(archive)
        elif not archive and warm.archive and warm.archive.leads:
            archive = warm.archive
        state = TrainingState(learned, stopping, archive)
        if ladder.quick and fresh and (learned or (archive and not archive.leads)):
            state = ProblemLearner(polisher, learned and learned.setup).reviewed(state)
        if learned:
            return state
        if reason := ladder.why_not_train(state.archive, bool(state.stopping and state.stopping.stop)):
            ladder.tried.append(f"no training: {reason}")
            return state
        try:
            setup, archive = ladder.source(state.archive)
        except ProblemError as error:
            if not (state.archive and polisher.keeps_archive):
                raise
            ladder.tried.append(f"no training: the sampler cannot start ({error})")
            if not config.early_stopping:
                self.progress.warn(f"nothing was trained, because the sampler cannot start ({error})")
            return state
        return TrainingState(ProblemLearner(polisher, setup).first(), state.stopping, archive)

    def _sampled(self, ladder: Ladder, state: TrainingState) -> Result | Points:
        config, budget, learned = ladder.config, ladder.budget, state.learned
        trained, training = bool(learned and (learned.epoch or learned.setup.warm)), budget.elapsed()
        if learned:
            ladder.tried.append(f"training: {state.epoch} epochs{', from a warm start' * learned.setup.warm}")
        earned = state.stopping.trained if config.early_stopping and state.stopping else trained

        def tick() -> bool:
            self.progress.advance()
            return budget.spent(Budget.ANSWERING)

        self.progress.phase("sampling", config.sample_chunks)
        result = ladder.samples(
            state.archive, learned and learned.setup, learned and learned.sampler.weights, earned, tick
        )
        seconds = {"training": training, "sampling": budget.elapsed() - training}
        # "sweeps" is the released name for the search's expansions.
        result.diagnostics.update(
            epochs=state.epoch, sweeps=len(ladder.searched.blames), tried=ladder.tried, seconds=seconds
        )
        if isinstance(result, Result):
            state = state.with_result(result)
            result = replace(result, feedback=ladder.polisher.gains, draws=result.draws if trained else None)
        return replace(result, state=state.saved())

    def _family(
        self, problem: ParametricProblem, config: Config, saved: Saved | None, budget: Budget
    ) -> Result:
        state = FamilyState.of(saved) if saved else FamilyLearner.first(problem, config)
        learner = FamilyLearner(Polisher(problem, config), state.setup)
        state = train(
            self.team, learner, state, self.recorder, self.progress, partial(budget.spent, FAMILY_ENDS)
        )
        training, result = budget.elapsed(), learner.show(state.average)
        seconds = {"training": training, "sampling": budget.elapsed() - training}
        result.diagnostics.update(
            epochs=state.epoch, sweeps=0, tried=[f"training: {state.epoch} epochs"], seconds=seconds
        )
        return replace(result, state=state.saved(), draws=result.draws if state.epoch else None)
