"""The numbers that shape training. They follow from the kind of plant, and never from the task."""

from typing import NamedTuple

import numpy as np

from sbto_dist.config import ControlConfig
from sbto_dist.control.plant import Plant

LANES = 32
"""A chunk's episodes are a multiple of this."""
LAST_RATE, LAST_CRITIC_RATE = 0.02, 0.1
"""The shares of the learning rate that are left at the end."""


class Exploration(NamedTuple):
    """Each has its first value and its last."""

    noise: tuple[float, float]
    """The deviation of the exploring noise, in a control's scale."""
    lookahead: tuple[float, float]
    """The steps over which an endless task's cost is discounted."""


WIDE = Exploration(noise=(0.6, 0.1), lookahead=(30, 100))
"""The score-function adjoint sees only what the noise tries."""
NARROW = Exploration(noise=(0.2, 0.05), lookahead=(12, 25))
"""The exact one needs no noise to see, and through contact it needs the critic's slope, which a short lookahead keeps
true."""
FAR = Exploration(noise=(0.6, 0.15), lookahead=(30, 300))
"""Where nothing touches. A shorter lookahead would cost a slow plant more than 2%."""
GUIDED = Exploration(noise=(0.2, 0.04), lookahead=FAR.lookahead)
"""Plans do the exploring, if there are any."""


class Variant(NamedTuple):
    """The factors by which a member of a population departs from the learning rate, and from its `Exploration`."""

    rate: float = 1.0
    noise: float = 1.0
    lookahead: float = 1.0


USUAL = Variant()


class Tuning(NamedTuple):
    window: int
    """The most steps of an episode in an epoch."""
    trust: float
    """In each further step of a rollout, against the critic's value."""
    longest: float
    """An exact adjoint is clipped to so many of the chunk's typical lengths."""
    chunk_steps: int = 1024
    """A chunk's episodes take about so many in all. A larger batch does not learn sooner, so epochs are kept short."""
    restarts: float = 0.5
    """How often an endless episode ends by chance, in a horizon."""
    flails: bool = False
    """Whether episodes in trouble get wider and slower noise."""
    evened: bool = False
    """Whether episodes with large advantages weigh less. That slights a rare disaster."""
    heats: bool = False
    """Whether a long run begins with them."""


ROUGH = Tuning(window=16, trust=0.86, longest=3.0)
"""Where things touch, a rollout soon says more of its luck than of its first action."""
RECOVERING = ROUGH._replace(chunk_steps=512, restarts=2.0, flails=True, evened=True, heats=True)
"""Where no fall ends an episode, some lie still while others tumble or run, and all must be learned from."""
SMOOTH = Tuning(window=32, trust=0.95, longest=np.inf)
FINITE = Tuning(window=128, trust=1.0, longest=np.inf)
"""A smooth plant with an end. A goal is met more exactly by its own slope than by a critic's."""


def tuning_for(plant: Plant) -> Tuning:
    if plant.motion.rough:
        return RECOVERING if plant.endless and not plant.failed else ROUGH
    return SMOOTH if plant.endless else FINITE


def window_of(config: ControlConfig, plant: Plant) -> int:
    """It divides a finite horizon as nearly as it can, since an episode begins only with a window."""
    longest, horizon = config.window or tuning_for(plant).window, plant.horizon
    return longest if plant.endless else -(-horizon // -(-horizon // longest))


def episodes_of(config: ControlConfig, plant: Plant) -> int:
    batches = tuning_for(plant).chunk_steps / window_of(config, plant) / LANES
    return config.episodes or LANES * max(round(batches), 1)


def schedule_for(rough: bool, guided: bool, doubted: bool) -> Exploration:
    """Once the exact adjoint is `doubted`, there is no way back. Wide noise itself makes contact rougher, so a schedule
    that followed the blend would feed on it."""
    return GUIDED if guided else FAR if not rough else WIDE if doubted else NARROW


def between(ends: tuple[float, float], progress: float) -> float:
    """Geometrically."""
    return ends[0] * (ends[1] / ends[0]) ** min(progress, 1.0)
