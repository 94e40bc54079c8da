"""What a controller did in some episodes."""

from dataclasses import dataclass

import numpy as np

CONFIDENCE = 1.96
"""Standard errors, for an interval of 95%."""


@dataclass(frozen=True, eq=False)
class Trial:
    """E episodes of T steps on the true plant. It prints as a short table, with intervals of 95%."""

    costs: np.ndarray
    """(E,): the sum of the loop's costs, up to an episode's end. One that failed is not charged for that."""
    failed: np.ndarray
    """(E,), which includes those that diverged."""
    violations: dict[str, np.ndarray]
    """(E,) for each constraint: its worst in each episode, or zero where it held. An episode that never reached a
    terminal constraint has infinity."""
    states: np.ndarray
    """(E, T + 1, n). They are NaN after an episode's end."""
    controls: np.ndarray
    """(E, T, m): as they acted, after the delay."""
    lengths: np.ndarray
    """(E,): the steps that each episode took."""
    diverged: np.ndarray
    """(E,): whether a state, an observation, a control or a cost was no longer finite, or a MuJoCo joint with limits
    moved by over 2π in one substep."""
    queries: dict[str, np.ndarray]
    """(E, T, ...) for each of a family's values."""

    def __str__(self) -> str:
        lines = [(f"{len(self.costs)} episodes of {self.controls.shape[1]} steps", "", ""), *summary_of(self)]
        widths = [max(len(line[i]) for line in lines[i > 0 :]) for i in range(2)]
        return "\n".join(f"{a:<{widths[0]}}  {b:<{widths[1]}}  {c}".rstrip() for a, b, c in lines)

    __repr__ = __str__


def summary_of(trial: Trial) -> list[tuple[str, str, str]]:
    """What is measured, its value, and its interval."""
    whole, rows = trial.costs[~trial.failed], []
    if len(whole):
        error = CONFIDENCE * whole.std(ddof=1) / len(whole) ** 0.5 if len(whole) > 1 else np.inf
        name = "mean cost" + ", of those that did not fail" * bool(trial.failed.any())
        rows.append(
            (name, f"{whole.mean():.5g}", f"{whole.mean() - error:.5g} to {whole.mean() + error:.5g}")
        )
    rows.append(_share("failed", trial.failed))
    if trial.diverged.any():
        rows.append(_share("diverged", trial.diverged))
    for name, worst in trial.violations.items():
        label, count, interval = _share(f"missed '{name}'", worst > 0)
        sizes = (
            f"; by {np.median(worst[worst > 0]):.2g} at the median, {worst.max():.2g} at most"
            if worst.any()
            else ""
        )
        rows.append((label, count, interval + sizes))
    return rows


def _share(name: str, flags: np.ndarray) -> tuple[str, str, str]:
    """With Wilson's interval."""
    count, share, extra = len(flags), flags.mean(), CONFIDENCE**2 / len(flags)
    middle = (share + extra / 2) / (1 + extra)
    half = CONFIDENCE * np.sqrt(share * (1 - share) / count + extra / count / 4) / (1 + extra)
    return name, f"{flags.sum()} of {count}", f"{max(middle - half, 0):.1%} to {min(middle + half, 1):.1%}"
