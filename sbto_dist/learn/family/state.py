"""All that a family's run has learned, and its form as plain data."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from sbto_dist.learn.family.collector import Orders
from sbto_dist.learn.family.replay_buffer import ReplayBuffer
from sbto_dist.learn.family.setup import FamilySetup
from sbto_dist.learn.state import Saved
from sbto_dist.propose.codec import Codec
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Fit
from sbto_dist.solver.shooting import Scales


class FamilyState(NamedTuple):
    epoch: int
    setup: FamilySetup
    fit: Fit
    average: Parameters
    memory: ReplayBuffer
    previous: Orders
    """As they were before the latest update."""
    idle: int
    """The epochs in a row in which the draws were as good as anything else, on nearly every new query."""
    metrics: dict[str, float]

    def saved(self) -> Saved:
        """Its "planner" is all that planning needs."""
        # Orbax cannot store an array with no entries.
        scales = {name: part for name, part in self.setup.scales._asdict().items() if part.size}
        saved = {
            "epoch": self.epoch,
            "planner": {"scales": scales, "codec": self.setup.codec._asdict(), "parameters": self.average},
            "fit": {"parameters": self.fit.parameters, "optimiser": self.fit.optimiser._asdict()},
            "memory": self.memory._asdict(),
            "previous": self.previous._asdict(),
            "idle": self.idle,
            "metrics": self.metrics,
        }
        return jax.tree.map(np.asarray, saved)

    @classmethod
    def of(cls, saved: Saved) -> "FamilyState":
        setup, average = planner_parts(saved)
        fit = Fit(saved["fit"]["parameters"], optax.ScaleByAdamState(**saved["fit"]["optimiser"]))
        memory, previous = ReplayBuffer(**saved["memory"]), Orders(**saved["previous"])
        metrics = {name: float(value) for name, value in saved["metrics"].items()}
        return cls(int(saved["epoch"]), setup, fit, average, memory, previous, int(saved["idle"]), metrics)


def planner_parts(saved: Saved) -> tuple[FamilySetup, Parameters]:
    stored: dict[str, Any] = saved["planner"]
    scales = Scales(*(stored["scales"].get(name, np.zeros(0)) for name in Scales._fields))
    return FamilySetup(scales, Codec(**stored["codec"])), stored["parameters"]
