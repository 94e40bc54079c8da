"""What each epoch does: which regressions, at what temperature and learning rate."""

import math

from sbto_dist.config import Config
from sbto_dist.sampler.state import Epoch

STEADY = 0.5
"""The share of the schedule at the full learning rate."""
FINAL_RATE = 0.02


def at(config: Config, epoch: int, cold: bool = False) -> Epoch:
    values = temperature(config, epoch, cold), learning_rate(config, epoch), progress(config, epoch)
    return Epoch(config.seed, epoch, *values, *stage(config, epoch))


def stage(config: Config, epoch: int) -> tuple[bool, bool]:
    """Whether the control is fitted, and the corrector. Their stages alternate, starting with the control's."""
    sampler = config.sampler
    if not sampler.corrector:
        return True, False
    place = epoch % (sampler.adjoint_epochs + sampler.corrector_epochs)
    if sampler.corrector_epochs == 0:
        return True, place == sampler.adjoint_epochs - 1
    return place < sampler.adjoint_epochs, place >= sampler.adjoint_epochs


def temperature(config: Config, epoch: int, cold: bool = False) -> float:
    """It falls geometrically to the configured one. A `cold` run begins there."""
    if cold or not config.sampler.annealing:
        return config.temperature
    left = max(1 - progress(config, epoch) / config.sampler.annealing, 0)
    return config.temperature * config.sampler.initial_temperature_ratio**left


def learning_rate(config: Config, epoch: int) -> float:
    """Steady, then down a cosine, so that the last weights average out the buffers' noise."""
    fall = min(max(progress(config, epoch) - STEADY, 0) / (1 - STEADY), 1)
    return config.sampler.learning_rate * (FINAL_RATE + (1 - FINAL_RATE) * math.cos(fall * math.pi / 2) ** 2)


def progress(config: Config, epoch: int) -> float:
    return (epoch + 1) / max(config.schedule_epochs or config.epochs, 1)
