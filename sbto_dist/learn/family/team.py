"""Who does the work of a run of either kind: of a family, or of one problem."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from sbto_dist.config import Config
from sbto_dist.learn.collector import Collector
from sbto_dist.learn.family.collector import FamilyCollector
from sbto_dist.learn.family.learner import FamilyTrainer
from sbto_dist.learn.journal import Recorder
from sbto_dist.learn.state import TrainingState
from sbto_dist.learn.team import LocalTeam
from sbto_dist.learn.trainer import Trainer
from sbto_dist.plan.polisher import Polisher
from sbto_dist.problem import Problem
from sbto_dist.transcription.lifting import ParametricProblem


def trainer_for(
    problem: Problem, config: Config, recorder: Recorder | None, warm: TrainingState | None
) -> Any:
    if isinstance(problem, ParametricProblem):
        return FamilyTrainer(problem, config, recorder)
    return Trainer(problem, config, recorder, warm)


def collector_for(problem: Problem, config: Config, setup: Any, polisher: Polisher | None) -> Any:
    if isinstance(problem, ParametricProblem):
        return FamilyCollector(problem, config, setup)
    return Collector(problem, config, setup, polisher)


def local_team(
    problem: Problem,
    config: Config,
    recorder: Recorder | None,
    shield: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> LocalTeam:
    return LocalTeam(problem, config, recorder, None, shield, (trainer_for, collector_for))
