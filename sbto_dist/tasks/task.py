"""What a built-in task provides."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from sbto_dist import ProblemError

if TYPE_CHECKING:
    from sbto_dist import Family, Loop, Problem, Result

RunKind = Literal["problem", "family", "controller"]
"""What a run learns: one `Problem`'s plans, a `Family`'s planner, or a `Loop`'s controller."""
NOUNS = {"problem": "one problem", "family": "a family", "controller": "a loop"}
Polish = Callable[["Problem", "Result", list[int]], "Result"]
"""`sbto.polish`, which lies above the tasks."""

THROUGH_CONTACT: dict[str, Any] = {
    "temperature": 1e-8,
    "overlap": True,
    "sampler": {
        "adjoint": "score",
        "smoothing": 0.6,
        "final_smoothing": 0.1,
        "steps": 2,
        "noise": 0.03,
        "final_noise": 0.03,
        "source_width": 0.02,
        "initial_temperature_ratio": 1.0,
        "updates": 1,
        "learning_rate": 7e-4,
        "batch_size": 64,
        "width": 16,
        "depth": 1,
    },
    "checkpoint": {"epochs": 200},
}
"""Exact gradients through contact are chaotic, so a narrow sampler follows those of a smoothed cost."""


@dataclass(frozen=True)
class Task:
    options: type[Any]
    """A frozen dataclass of the `task.*` keys. It has a `horizon`."""
    build: Callable[[Any], Problem | Family | Loop]
    defaults: dict[str, Any]
    """Tuned config keys, nested as in a YAML file."""
    resolve: Callable[[Any], Any] = lambda options: options
    """Checks the options, and fills in those that are None."""
    files: Callable[[Any, Result, Polish], dict[str, str]] = lambda options, result, polish: {}
    """The text of each file of its own that it adds to a finished run."""
    kind: RunKind = "problem"
    tuning: Callable[[Any], dict[str, Any]] = lambda options: {}
    """Further defaults, which depend on its options."""
    training: dict[str, Any] = field(default_factory=dict)
    """Further defaults where the draws matter: for `train`, and not for a quick solve."""
    earlier: dict[str, Any] = field(default_factory=dict)
    """What a run that lacks one of its keys was made with, where that is not the key's default."""


def time_step(duration: float, horizon: int, least: int) -> float:
    """A task keeps its duration whatever the horizon."""
    if horizon < least:
        raise ProblemError(f"task.horizon must be at least {least}, not {horizon}")
    return duration / horizon
