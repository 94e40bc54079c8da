"""A whole run: the ladder's first rungs, then training, then the samples."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from sbto_dist.config import Config
from sbto_dist.control.closing import ClosedLoop
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.controller.run import train_controller
from sbto_dist.learning.family.learner import FamilyLearner
from sbto_dist.learning.family.state import FamilyState
from sbto_dist.learning.limits import check_memory
from sbto_dist.learning.loop import Progress, train
from sbto_dist.learning.single import ProblemLearner
from sbto_dist.learning.state import TrainingState
from sbto_dist.learning.team import Team
from sbto_dist.learning.trainer import Recorder, Saved, Trained
from sbto_dist.plan.accuracy import stabilised
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.executor import Budget
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Points, Result, as_stated
from sbto_dist.plan.verify import trusting_jax
from sbto_dist.problem import Problem, Target
from sbto_dist.propose.source import ANOTHER_SHAPE, prepare
from sbto_dist.transcription.continuous import integrator_of, with_integrator
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import take

FAMILY_ENDS = 0.95
"""A family's training takes this share of a budget of seconds, as its samples are of one query."""


class Runner(NamedTuple):
    """Its results have the run's `state`, and in their diagnostics what was "tried" and the "seconds" of each phase."""

    team: Team
    recorder: Recorder = Recorder()
    progress: Progress = Progress()

    @in_float64
    def complete(
        self,
        subject: Problem | Target | ClosedLoop,
        config: Config,
        warm: TrainingState | None = None,
        began: float | None = None,
    ) -> Any:
        """From the recorder's latest checkpoint, if it has one. Its seconds count from when it `began`, by
        `time.monotonic`, or else from now.

        Gives a `Result`; or `Points` for a `Target`, and for a loop a controller that is `Schooled`.
        """
        check_memory(subject, config)
        budget = Budget(config.seconds, began)
        if isinstance(subject, ClosedLoop):
            return train_controller(subject, config, *self, budget)

        def work() -> Result | Points:
            self.progress.phase("preparing")
            saved = self.recorder.restore(self.progress.warn)
            if isinstance(subject, ParametricProblem):
                return self._family(subject, config, saved, budget)
            polisher = Polisher(_as_integrated(subject, saved, warm), config)
            ladder = Ladder(polisher, self.team, budget, self.recorder.journal)
            state = ladder.refining(partial(_ready, ladder, saved, warm or TrainingState()))
            if config.epochs and not state.learned and not config.early_stopping:
                self.progress.warn(ladder.tried[-1])
            learner = ProblemLearner(ladder.polisher, state.learned and state.learned.setup)
            late = partial(budget.spent, Budget.IMPROVING)
            return self._sampled(ladder, train(self.team, learner, state, self.recorder, self.progress, late))

        return trusting_jax(work, self.team.through_xla)

    @in_float64
    def resample(self, subject: Problem, config: Config, state: TrainingState) -> Any:
        """Fresh samples. If they need a sampler and the run built none, an untrained one serves."""
        if state.learned is None:
            return self.complete(subject, replace(config, epochs=0, seconds=None), state)

        def work() -> Result | Points:
            ladder = Ladder(
                Polisher(with_integrator(subject, state.integrator), config), self.team, Budget(None)
            )
            return self._sampled(ladder, state, fresh=True)

        return trusting_jax(work)

    def _sampled(self, ladder: Ladder, state: TrainingState, fresh: bool = False) -> Result | Points:
        """`fresh`: the state's archive is to be solved again first, as it is after a change of integrator."""
        config, budget, training = ladder.config, ladder.budget, ladder.budget.elapsed()
        setup, weights, trained = None, None, False
        if learned := state.learned:
            setup, weights = learned.setup, learned.sampler.weights
            trained = state.epoch > 0 or setup.warm
            if setup.tempered:
                ladder.tried.append(f"tempering: {len(setup.source.ends)} particles of the law")
            ladder.tried.append(f"training: {state.epoch} epochs{', from a warm start' * setup.warm}")
        earned = state.stopping.trained if config.early_stopping and state.stopping else trained

        def tick() -> bool:
            self.progress.advance()
            return budget.spent(Budget.ANSWERING)

        def samples() -> tuple[Result | Points, Archive | None]:
            archive = (
                ladder.begin(state.archive, False) if fresh or ladder.polisher is not first else state.archive
            )
            self.progress.phase("sampling", config.sample_chunks)
            return ladder.samples(archive, setup, weights, earned, tick), archive

        first = ladder.polisher
        result, archive = ladder.refining(samples)
        state = state._replace(archive=archive, integrator=integrator_of(ladder.polisher.subject))
        if isinstance(result, Result):
            state = state.with_result(result)
            result = replace(result, feedback=ladder.polisher.gains, draws=result.draws if trained else None)
            result = as_stated(result, ladder.polisher.problem.embedding)
        return _signed(result, state, ladder.tried, len(ladder.searched.blames), training, budget)

    def _family(self, problem: ParametricProblem, config: Config, saved: Saved | None, budget: Budget) -> Any:
        state = FamilyState.of(saved) if saved else FamilyLearner.first(problem, config, self.team)
        learner = FamilyLearner(Polisher(problem, config), state.setup)
        late = partial(budget.spent, FAMILY_ENDS)
        state = train(self.team, learner, state, self.recorder, self.progress, late)
        training, result = budget.elapsed(), learner.show(state.sampler.average)
        return _signed(result, state, [f"training: {state.epoch} epochs"], 0, training, budget)


def _as_integrated(subject: Problem | Target, saved: Saved | None, warm: TrainingState | None) -> Any:
    """A run goes on with the integrator that it has. A warm start's is only where the choice begins."""
    if saved:
        return with_integrator(subject, TrainingState.of(saved).integrator)
    earlier = warm and warm.integrator
    return stabilised(with_integrator(subject, earlier._replace(last_resort=False) if earlier else None))


def _ready(ladder: Ladder, saved: Saved | None, warm: TrainingState) -> TrainingState:
    """With an archive if the run keeps one, and a sampler if it is to have one."""
    polisher, (learned, stopping, archive, _) = ladder.polisher, TrainingState.of(saved or {})
    if warm.archive and not warm.archive.fits(polisher.subject):
        raise ProblemError(ANOTHER_SHAPE)
    if learned:
        learned = ProblemLearner(polisher, learned.setup).checked(learned, "the checkpoint")
    elif warm.learned:
        late = partial(ladder.budget.spent, Budget.SET_UP)
        setup = prepare(polisher.subject, ladder.config, warm.learned.setup, None, late, ladder.crew)
        learned = ProblemLearner(polisher, setup).first(warm.learned.sampler)
    # Up to format 3, an archive could hold ways that are not clear.
    archive = archive and polisher.filed(archive, take(archive.solved, slice(0)))
    archive = archive or ladder.begin(warm.archive, may_search=not (saved or learned))
    state = TrainingState(learned, stopping, archive, integrator_of(polisher.subject))
    if ladder.quick and not saved and (learned or (archive and not archive.leads)):
        state = ProblemLearner(polisher, learned and learned.setup).reviewed(state)
    if learned:
        return state
    source, archive = ladder.source(state.archive, bool(state.stopping and state.stopping.stop))
    return state._replace(learned=source and ProblemLearner(polisher, source).first(), archive=archive)


def _signed(
    result: Any, state: Trained, tried: list[str], trees: int, training: float, budget: Budget
) -> Any:
    seconds = {"training": training, "sampling": budget.elapsed() - training}
    # "sweeps" is the released name for the search's expansions.
    result.diagnostics.update(epochs=state.epoch, sweeps=trees, tried=tried, seconds=seconds)
    return replace(result, state=state.saved())
