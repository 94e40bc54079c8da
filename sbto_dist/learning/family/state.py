"""All that a family's run has learned, and its form as plain data."""

from typing import NamedTuple

import jax
import numpy as np

from sbto_dist.learning.family.effort import Failures
from sbto_dist.learning.family.itinerary import Itinerary
from sbto_dist.learning.family.replay_buffer import ReplayBuffer
from sbto_dist.learning.trainer import Saved
from sbto_dist.problem.integrators import Integrator
from sbto_dist.propose.codec import Codec
from sbto_dist.propose.conditional import FamilySetup
from sbto_dist.sampler.conditional import Networks
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Fit
from sbto_dist.solver.shooting import Scales


class Orders(NamedTuple):
    """An epoch's weights, and the arrays of its `Visits`, with the chunks first."""

    parameters: Parameters
    queries: np.ndarray
    places: np.ndarray
    borrowed: np.ndarray
    lenders: np.ndarray
    retracting: np.ndarray
    costs: np.ndarray
    """Those of its `Directory`."""


class FamilyState(NamedTuple):
    epoch: int
    setup: FamilySetup
    sampler: Networks
    buffer: ReplayBuffer
    previous: Orders
    """As they were before the latest update."""
    idle: int
    """The epochs in a row in which the draws were as good as anything else, on nearly every new query."""
    failures: Failures
    itinerary: Itinerary | None = None
    """From the workers, for the next orders. None before they have made any."""

    def saved(self) -> Saved:
        """Its "planner" is all that planning needs."""
        # Orbax cannot store an array with no entries.
        scales = {name: part for name, part in self.setup.scales._asdict().items() if part.size}
        control, average, corrector = self.sampler
        saved: Saved = {"epoch": self.epoch, "idle": self.idle, "fit": control.saved()}
        saved |= {"memory": self.buffer._asdict(), "previous": self.previous._asdict()}
        saved |= {"failures": self.failures._asdict()} | (
            {"corrector": corrector.saved()} if corrector else {}
        )
        if self.itinerary:
            saved["itinerary"] = {name: part for name, part in self.itinerary._asdict().items() if part.size}
        saved["planner"] = {"scales": scales, "codec": self.setup.codec._asdict(), "parameters": average}
        if self.setup.integrator:
            saved["planner"]["integrator"] = self.setup.integrator.saved()
        if self.setup.limits is not None:
            saved["planner"]["limits"] = self.setup.limits
        return jax.tree.map(np.asarray, saved)

    @classmethod
    def of(cls, saved: Saved) -> "FamilyState":
        (setup, average), corrector = planner_parts(saved), saved.get("corrector")
        sampler = Networks(Fit.of(saved["fit"]), average, corrector and Fit.of(corrector))
        buffer, previous = ReplayBuffer(**saved["memory"]), Orders(**saved["previous"])
        itinerary = Itinerary.of(saved["itinerary"]) if "itinerary" in saved else None
        failures = Failures(**{name: float(count) for name, count in saved["failures"].items()})
        return cls(
            int(saved["epoch"]), setup, sampler, buffer, previous, int(saved["idle"]), failures, itinerary
        )


def planner_parts(saved: Saved) -> tuple[FamilySetup, Parameters]:
    stored = saved["planner"]
    scales = Scales(*(stored["scales"].get(name, np.zeros(0)) for name in Scales._fields))
    integrator, parameters = Integrator.of(stored.get("integrator")), stored["parameters"]
    codec, paired = Codec(**stored["codec"]), "source" in parameters
    return FamilySetup(scales, codec, integrator, stored.get("limits"), paired), parameters
