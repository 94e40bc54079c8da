"""All that a run of one problem has learned, and its form as plain data."""

from typing import NamedTuple

import jax
import numpy as np

from sbto_dist.learning.early_stopping import EarlyStopping
from sbto_dist.learning.trainer import Saved
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.result import Result
from sbto_dist.plan.source import Setup
from sbto_dist.problem.integrators import Integrator
from sbto_dist.sampler.networks import Source
from sbto_dist.sampler.state import Fit, State, Weights
from sbto_dist.solver.options import Status
from sbto_dist.transcription.density import Calibration
from sbto_dist.transcription.plans import Plans, take

SAVED_SCALES = ("rows", "knees", "nudge", "allowance")
"""The key on disk of each field of `Calibration`."""


class Learned(NamedTuple):
    """A sampler in training."""

    epoch: int
    setup: Setup
    sampler: State
    previous: Weights
    """As they were before the latest update."""


class TrainingState(NamedTuple):
    learned: Learned | None = None
    """None while no sampler is needed."""
    stopping: EarlyStopping | None = None
    archive: Archive | None = None
    integrator: Integrator | None = None
    """The one that was chosen for a problem of `from_ode`. A run that has none kept the first."""

    @property
    def epoch(self) -> int:
        return self.learned.epoch if self.learned else 0

    def saved(self) -> Saved:
        saved: Saved = {"epoch": self.epoch}
        if self.learned:
            _, (source, scales, warm), (control, corrector, source_weights), previous = self.learned
            known = {key: part for key, part in zip(SAVED_SCALES, scales, strict=True) if part is not None}
            held = {name: part for name, part in source._asdict().items() if part is not None}
            saved["setup"] = {"source": held, "scales": known, "warm": warm}
            saved["fits"] = {"control": control.saved(), "corrector": corrector.saved()}
            saved |= {"source_weights": source_weights, "previous": previous._asdict()}
        if self.stopping:
            saved["review"] = self.stopping._asdict()
        if self.archive:
            (plans, outcome), leads = self.archive
            # Orbax cannot store an array with no entries.
            parts = {name: part for name, part in plans._asdict().items() if part.size}
            saved["archive"] = dict(plans=parts, costs=outcome.cost, status=outcome.status, leads=leads)
        if self.integrator:
            saved["integrator"] = self.integrator.saved()
        return jax.tree.map(np.asarray, saved)

    @classmethod
    def of(cls, saved: Saved) -> "TrainingState":
        learned = stopping = archive = None
        if stored := saved.get("setup"):
            scales = Calibration(*map(stored["scales"].get, SAVED_SCALES))
            setup = Setup(Source(**stored["source"]), scales, bool(stored["warm"]))
            control, corrector = Fit.of(saved["fits"]["control"]), Fit.of(saved["fits"]["corrector"])
            state = State(control, corrector, saved["source_weights"])
            learned = Learned(int(saved["epoch"]), setup, state, Weights(**saved["previous"]))
        if stored := saved.get("review"):
            stopping = EarlyStopping(*(stored[name].item() for name in EarlyStopping._fields))
        if stored := saved.get("archive"):
            plans = Plans(**{"parameters": np.zeros((len(stored["costs"]), 0))} | stored["plans"])
            archive = Archive.of(plans, stored["costs"], stored["status"], bool(stored["leads"]))
        return cls(learned, stopping, archive, Integrator.of(saved.get("integrator")))

    def with_result(self, result: Result) -> "TrainingState":
        """For a warm start: the archive becomes the result's routes."""
        plans, costs, converged = take((result.plans, result.costs, result.converged), result.leaders)
        leads = bool(self.archive and self.archive.leads)
        return self._replace(
            archive=Archive.of(plans, costs, np.where(converged, Status.CONVERGED, Status.UNKNOWN), leads)
        )
