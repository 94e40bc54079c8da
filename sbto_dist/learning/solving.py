"""One problem's whole run: the ladder's first rungs, then training, then the samples."""

from dataclasses import replace
from functools import partial
from typing import Any

from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.limits import check_memory
from sbto_dist.learning.listening import Listener, Satisfied, with_feedback
from sbto_dist.learning.loop import Progress, Staff, signed, train
from sbto_dist.learning.single import ProblemLearner
from sbto_dist.learning.state import TrainingState
from sbto_dist.plan.accuracy import stabilised
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.course import Course
from sbto_dist.plan.executor import Budget
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.plan.result import Points, Result
from sbto_dist.plan.source import ANOTHER_SHAPE
from sbto_dist.plan.verify import trusting_jax
from sbto_dist.problem import Problem, Target
from sbto_dist.transcription.continuous import integrator_of, with_integrator
from sbto_dist.transcription.plans import take


def solve_problem(
    subject: Problem | Target,
    config: Config,
    staff: Staff,
    budget: Budget,
    warm: TrainingState | None = None,
    listener: Listener | None = None,
) -> Result | Points:
    def work() -> Result | Points:
        saved = TrainingState.of(stored) if (stored := staff.restored()) else None
        ladder = ladder_for(_as_integrated(subject, saved, warm), config)
        course = Course(ladder, staff.team, budget, staff.recorder.journal)
        course.at = course.at._replace(heard=listener.hear if listener else None)
        try:
            state = course.refining(partial(_ready, course, saved, warm or TrainingState()))
        except Satisfied as early:
            return _ended(course, staff, early)
        course.at = course.at._replace(heard=None)
        if config.epochs and not state.learned and not config.early_stopping:
            staff.progress.warn(course.tried[-1])
        learner = ProblemLearner(course.ladder, state.learned and state.learned.setup)
        return _sampled(
            course, train(staff, learner, state, partial(budget.spent, Budget.IMPROVING)), staff.progress
        )

    result = trusting_jax(work, staff.team.through_xla)
    if listener and isinstance(result, Result):
        listener.tell(result)
    return result


@in_float64
def resample(subject: Problem, config: Config, state: TrainingState, staff: Staff) -> Any:
    """Fresh samples. If they need a sampler and the run built none, an untrained one serves."""
    if state.learned is None:
        check_memory(subject, config)
        return solve_problem(subject, replace(config, epochs=0, seconds=None), staff, Budget(None), state)
    subject = with_integrator(subject, state.integrator)
    return trusting_jax(
        lambda: _sampled(
            Course(ladder_for(subject, config), staff.team, Budget(None)), state, staff.progress, True
        )
    )


def _as_integrated(subject: Problem | Target, saved: TrainingState | None, warm: TrainingState | None) -> Any:
    """A run goes on with the integrator that it has. A warm start's is only where the choice begins."""
    if saved:
        return with_integrator(subject, saved.integrator)
    earlier = warm and warm.integrator
    return stabilised(with_integrator(subject, earlier._replace(last_resort=False) if earlier else None))


def _ready(course: Course, saved: TrainingState | None, warm: TrainingState) -> TrainingState:
    """With an archive if the run keeps one, and a sampler if it is to have one."""
    ladder, (learned, stopping, archive, _) = course.ladder, saved or TrainingState()
    if warm.archive and not warm.archive.fits(ladder.subject):
        raise ProblemError(ANOTHER_SHAPE)
    if learned:
        learned = ProblemLearner(ladder, learned.setup).checked(learned, "the checkpoint")
    elif warm.learned:
        learned = ProblemLearner(ladder, course.setup(warm.learned.setup)).first(warm.learned.sampler)
    # A stored archive is filed again, as only the problem can tell which of its ways are clear.
    archive = archive and ladder.filed(archive, take(archive.solved, slice(0)))
    archive = archive or course.begin(warm.archive, may_search=not (saved or learned))
    state = TrainingState(learned, stopping, archive, integrator_of(ladder.subject))
    if course.quick and not saved and (learned or (archive and not archive.leads)):
        state = ProblemLearner(ladder, learned and learned.setup).reviewed(state)
    if learned:
        return state
    source, archive = course.source(state.archive, bool(state.stopping and state.stopping.stop))
    return state._replace(learned=source and ProblemLearner(ladder, source).first(), archive=archive)


def _ended(course: Course, staff: Staff, early: Satisfied) -> Result:
    state = TrainingState(None, None, early.archive, integrator_of(early.ladder.subject))
    staff.recorder.save(state)
    course.tried.append("on_plan ended the solve")
    result, budget = with_feedback(early.ladder, early.result), course.budget
    return signed(result, state.with_result(early.result), course.tried, 0, budget.elapsed(), budget)


def _sampled(
    course: Course, state: TrainingState, progress: Progress, fresh: bool = False
) -> Result | Points:
    """`fresh`: the state's archive is to be solved again first, as it is after a change of integrator."""
    config, budget, training, first = course.config, course.budget, course.budget.elapsed(), course.ladder
    setup, weights, trained = None, None, False
    if learned := state.learned:
        setup, weights = learned.setup, learned.sampler.weights
        trained = state.epoch > 0 or setup.warm
        if setup.tempered:
            course.tried.append(f"tempering: {len(setup.source.ends)} particles of the law")
        course.tried.append(f"training: {state.epoch} epochs{', from a warm start' * setup.warm}")
    earned = state.stopping.trained if config.early_stopping and state.stopping else trained

    def tick() -> bool:
        progress.advance()
        return budget.spent(Budget.ANSWERING)

    def samples() -> tuple[Result | Points, Archive | None]:
        archive = course.begin(state.archive, False) if fresh or course.ladder is not first else state.archive
        progress.phase("sampling", config.sample_chunks)
        return course.samples(archive, setup, weights, earned, tick), archive

    result, archive = course.refining(samples)
    state = state._replace(archive=archive, integrator=integrator_of(course.ladder.subject))
    if isinstance(result, Result):
        state = state.with_result(result)
        result = with_feedback(course.ladder, replace(result, draws=result.draws if trained else None))
    return signed(result, state, course.tried, len(course.at.blames), training, budget)
