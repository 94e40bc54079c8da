"""What each epoch does: which regressions, at what temperature and learning rate."""

import math
from typing import NamedTuple

from sbto_dist.config import Config
from sbto_dist.sampler.state import Epoch

STEADY = 0.5
"""The share of the schedule at the full learning rate."""
FINAL_RATE = 0.02


class Stage(NamedTuple):
    fit_control: bool
    fit_corrector: bool

    @property
    def name(self) -> str:
        return "+".join(name for name, on in zip(("adjoint", "corrector"), self, strict=True) if on)


def at(config: Config, epoch: int, warm: bool = False) -> Epoch:
    values = temperature(config, epoch, warm), learning_rate(config, epoch), progress(config, epoch)
    return Epoch(config.seed, epoch, *values, *stage(config, epoch))


def stage(config: Config, epoch: int) -> Stage:
    """Adjoint and corrector stages alternate, starting with an adjoint one."""
    sampler = config.sampler
    if not sampler.corrector:
        return Stage(True, False)
    place = epoch % (sampler.adjoint_epochs + sampler.corrector_epochs)
    if sampler.corrector_epochs == 0:
        return Stage(True, place == sampler.adjoint_epochs - 1)
    return Stage(place < sampler.adjoint_epochs, place >= sampler.adjoint_epochs)


def temperature(config: Config, epoch: int, warm: bool = False) -> float:
    """It falls geometrically to the configured one. A warm start begins there."""
    if warm or not config.sampler.annealing:
        return config.temperature
    return config.temperature * config.sampler.initial_temperature_ratio ** max(
        1 - progress(config, epoch) / config.sampler.annealing, 0
    )


def learning_rate(config: Config, epoch: int) -> float:
    """Steady, then down a cosine, so that the last weights average out the buffers' noise."""
    fall = min(max(progress(config, epoch) - STEADY, 0) / (1 - STEADY), 1)
    return config.sampler.learning_rate * (FINAL_RATE + (1 - FINAL_RATE) * math.cos(fall * math.pi / 2) ** 2)


def progress(config: Config, epoch: int) -> float:
    return (epoch + 1) / max(config.schedule_epochs or config.epochs, 1)
