"""A controller's last trial, in its run folder."""

import numpy as np

from sbto_dist.control.trial import Trial
from sbto_dist.errors import InputError
from sbto_dist.runs.folder import RunFolder

TRIAL = "trial.npz"
ARRAYS, NAMED = ("costs", "failed", "states", "controls", "lengths", "diverged"), ("violations", "queries")


def write_trial(folder: RunFolder, trial: Trial) -> None:
    """Users' names may be any text, so they are stored as values, beside arrays that are numbered."""
    arrays = {name: getattr(trial, name) for name in ARRAYS}
    for name in NAMED:
        arrays[name] = np.array([*getattr(trial, name)], str)
        arrays |= {f"{name}_{place}": array for place, array in enumerate(getattr(trial, name).values())}
    folder.write_arrays(TRIAL, arrays, compressed=True)


def read_trial(folder: RunFolder) -> Trial:
    if (stored := folder.arrays(TRIAL)) is None:
        raise InputError(f"{folder.path / TRIAL} is missing or damaged; `sbto resume` writes it again")
    named = {name: {str(key): stored[f"{name}_{i}"] for i, key in enumerate(stored[name])} for name in NAMED}
    return Trial(**{name: stored[name] for name in ARRAYS}, **named)  # type: ignore[arg-type]
