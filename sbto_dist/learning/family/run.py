"""A family's whole run: its first plans, training, and the plans of one query to show."""

from functools import partial

from sbto_dist.config import Config
from sbto_dist.learning.family.learner import FamilyLearner
from sbto_dist.learning.family.state import FamilyState
from sbto_dist.learning.loop import Staff, signed, train
from sbto_dist.plan.executor import Budget
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.plan.result import Result
from sbto_dist.plan.verify import trusting_jax
from sbto_dist.transcription.lifting import ParametricProblem

TRAINING_ENDS = 0.95
"""Of a budget of seconds, as the samples are of one query."""


def train_family(problem: ParametricProblem, config: Config, staff: Staff, budget: Budget) -> Result:
    def work() -> Result:
        saved = staff.restored()
        state = FamilyState.of(saved) if saved else FamilyLearner.first(problem, config, staff.team)
        learner = FamilyLearner(ladder_for(problem, config), state.setup)
        state = train(staff, learner, state, partial(budget.spent, TRAINING_ENDS))
        training, result = budget.elapsed(), learner.show(state.sampler.average)
        return signed(result, state, [f"training: {state.epoch} epochs"], 0, training, budget)

    return trusting_jax(work, staff.team.through_xla)
