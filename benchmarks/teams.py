"""A learner and its first state."""

from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.family.learner import FamilyLearner
from sbto_dist.learning.single import ProblemLearner
from sbto_dist.learning.state import TrainingState
from sbto_dist.plan.course import Course
from sbto_dist.plan.executor import Budget, Executor
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.transcription.freeze import freeze


def source_of(problem, config):
    return Course(ladder_for(problem, config), Executor(), Budget(None)).setup(None)


@in_float64
def untrained(problem, config):
    """A learner and its first state, as a run makes them if it does not search."""
    ladder = ladder_for(freeze(problem), config)
    if problem.query_dim:
        state = FamilyLearner.first(ladder.subject, config)
        return FamilyLearner(ladder, state.setup), state
    course = Course(ladder, Executor(), Budget(None))
    setup, archive = course.source(course.begin(None, may_search=False), good_enough=False)
    learner = ProblemLearner(ladder, setup)
    return learner, TrainingState(learner.first(), None, archive)
