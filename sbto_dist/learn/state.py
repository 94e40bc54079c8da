"""All that a run has learned, and its form as plain data."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from sbto_dist.learn.early_stopping import EarlyStopping
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.result import Result
from sbto_dist.propose.source import Setup
from sbto_dist.sampler.networks import Source
from sbto_dist.sampler.state import Fit, State, Weights
from sbto_dist.transcription.density import Calibration
from sbto_dist.transcription.plans import Plans, take

Saved = dict[str, Any]
"""Nested dicts of NumPy arrays: a checkpoint's content, and a result's `state`."""

SAVED_SCALES = {"rows": "rows", "slack_thresholds": "knees", "x0_offset": "nudge", "allowance": "allowance"}
"""The key on disk of each field of `Calibration`."""


class Learned(NamedTuple):
    """A sampler in training."""

    epoch: int
    """How many epochs are done."""
    setup: Setup
    sampler: State
    previous: Weights
    """As they were before the latest update."""
    metrics: dict[str, float]
    """Of the latest update."""

    def saved(self) -> Saved:
        setup, state = self.setup, jax.device_get(self.sampler)
        scales = {key: getattr(setup.scales, name) for name, key in SAVED_SCALES.items()}
        return {
            "epoch": np.array(self.epoch),
            "fits": {
                name: {"parameters": fit.parameters, "optimiser": fit.optimiser._asdict()}
                for name, fit in (("control", state.control), ("corrector", state.corrector))
            },
            "source_weights": state.source,
            "previous": self.previous._asdict(),
            "metrics": {name: np.array(value) for name, value in self.metrics.items()},
            "setup": {
                "source": setup.source._asdict(),
                "scales": {key: value for key, value in scales.items() if value is not None},
                "warm": np.array(setup.warm),
            },
        }

    @classmethod
    def of(cls, saved: Saved) -> "Learned":
        setup = saved["setup"]
        scales = Calibration(**{name: setup["scales"].get(key) for name, key in SAVED_SCALES.items()})
        control, corrector = (
            Fit(fit["parameters"], optax.ScaleByAdamState(**fit["optimiser"]))
            for fit in (saved["fits"]["control"], saved["fits"]["corrector"])
        )
        return cls(
            int(saved["epoch"]),
            Setup(Source(**setup["source"]), scales, bool(setup["warm"])),
            State(control, corrector, saved["source_weights"]),
            Weights(**saved["previous"]),
            {name: float(value) for name, value in saved["metrics"].items()},
        )


class TrainingState(NamedTuple):
    learned: Learned | None = None
    """None while no sampler is needed. A checkpoint of format 1 always has one, and nothing else."""
    review: EarlyStopping | None = None
    archive: Archive | None = None

    @property
    def epoch(self) -> int:
        return self.learned.epoch if self.learned else 0

    def saved(self) -> Saved:
        saved: Saved = self.learned.saved() if self.learned else {"epoch": np.array(0)}
        if self.review is not None:
            saved["review"] = {name: np.asarray(value) for name, value in self.review._asdict().items()}
        if self.archive is not None:
            (plans, outcome), leads = self.archive
            # Orbax cannot store an array with no entries.
            parts = {name: part for name, part in plans._asdict().items() if part.size}
            saved["archive"] = {
                "plans": parts,
                "costs": outcome.cost,
                "converged": outcome.converged,
                "leads": np.array(leads),
            }
        return saved

    @classmethod
    def of(cls, saved: Saved) -> "TrainingState":
        review = archive = None
        if "plans" in saved.get("review", ()):
            saved = _from_format_2(saved)
        if stored := saved.get("review"):
            review = EarlyStopping(**{name: stored[name].item() for name in EarlyStopping._fields})
        if stored := saved.get("archive"):
            plans = Plans(**{"parameters": np.zeros((len(stored["costs"]), 0))} | stored["plans"])
            archive = Archive.of(plans, stored["costs"], stored["converged"], bool(stored["leads"]))
        return cls(Learned.of(saved) if "fits" in saved else None, review, archive)

    def with_result(self, result: Result) -> "TrainingState":
        """For a warm start: the archive becomes the result's routes."""
        best, leads = (
            np.array([route.best for route in result.routes]),
            bool(self.archive and self.archive.leads),
        )
        return self._replace(
            archive=Archive.of(take(result.plans, best), result.costs[best], result.converged[best], leads)
        )


def _from_format_2(saved: Saved) -> Saved:
    """There the review held the plans, of contenders alone."""
    review, costs = saved["review"], saved["review"]["costs"]
    archive = {
        "plans": review["plans"],
        "costs": costs,
        "converged": np.zeros(len(costs), bool),
        "leads": False,
    }
    return saved | {"archive": archive, "review": review | {"best": costs[0], "routes": np.array(len(costs))}}
