"""Who does the work of a run of either kind: of a family, or of one problem."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from sbto_dist.families.collector import FamilyCollector
from sbto_dist.families.trainer import FamilyTrainer
from sbto_dist.problem import Problem
from sbto_dist.training.collector import Collector
from sbto_dist.training.config import Config
from sbto_dist.training.journal import Recorder
from sbto_dist.training.polisher import Polisher
from sbto_dist.training.state import TrainingState
from sbto_dist.training.team import LocalTeam
from sbto_dist.training.trainer import Trainer
from sbto_dist.transcription.lifting import Lifted


def trainer_for(
    problem: Problem, config: Config, recorder: Recorder | None, warm: TrainingState | None
) -> Any:
    if isinstance(problem, Lifted):
        return FamilyTrainer(problem, config, recorder)
    return Trainer(problem, config, recorder, warm)


def collector_for(problem: Problem, config: Config, setup: Any, polisher: Polisher | None) -> Any:
    if isinstance(problem, Lifted):
        return FamilyCollector(problem, config, setup)
    return Collector(problem, config, setup, polisher)


def local_team(
    problem: Problem,
    config: Config,
    recorder: Recorder | None,
    shield: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> LocalTeam:
    return LocalTeam(problem, config, recorder, None, shield, (trainer_for, collector_for))
