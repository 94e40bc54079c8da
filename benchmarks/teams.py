"""A learner and its first state."""

from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.family.learner import FamilyLearner
from sbto_dist.learning.single import ProblemLearner
from sbto_dist.learning.state import TrainingState
from sbto_dist.plan.executor import Budget, Executor
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.polisher import Polisher
from sbto_dist.transcription.freeze import freeze


@in_float64
def untrained(problem, config):
    """A learner and its first state, as a run makes them if it does not search."""
    polisher = Polisher(freeze(problem), config)
    if problem.query_dim:
        state = FamilyLearner.first(polisher.subject, config)
        return FamilyLearner(polisher, state.setup), state
    ladder = Ladder(polisher, Executor(), Budget(None))
    setup, archive = ladder.source(ladder.guess() if polisher.keeps_archive else None)
    learner = ProblemLearner(polisher, setup)
    return learner, TrainingState(learner.first(), None, archive)
