"""Orbax checkpoints of a learner's state, each with a format version and a hash of its content."""

import hashlib
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util

from sbto_dist.errors import InputError, RunError
from sbto_dist.training.setup import Tree

FORMAT_VERSION = 1
EMPTY = ".empty"
"""Ends the name of an empty dict, which Orbax cannot store."""


class Checkpoints:
    """The folders `<step>` in one folder. Only whole ones get such a name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()

    def steps(self) -> list[int]:
        return sorted(int(path.name) for path in self.folder.glob("*") if path.name.isdecimal())

    def save(self, step: int, state: Tree, keep: int) -> None:
        """Older checkpoints are removed only once this one is safe."""
        flat = traverse_util.flatten_dict(state, keep_empty_nodes=True, sep=".")
        arrays = {
            name: np.asarray(leaf) for name, leaf in flat.items() if leaf is not traverse_util.empty_node
        }
        arrays |= {name + EMPTY: np.zeros(1) for name in flat if name not in arrays}
        arrays["format_version"] = np.array(FORMAT_VERSION)
        draft, final = self.folder / f"saving-{step}", self.folder / str(step)
        try:
            self._remove("saving-*")
            _checkpointer().save(draft, arrays | {"sha256": _digest(arrays)})
            self._remove(final.name)
            draft.rename(final)
        except Exception as error:
            self._remove("saving-*")
            full = "No space left" in str(error) or "ENOSPC" in str(error)
            cause = "the disk is full" if full else str(error).partition("\n")[0][:300]
            raise RunError(
                f"could not save a checkpoint in {self.folder}: {cause}. The earlier ones are intact, so the run "
                "can be resumed"
            ) from error
        for old in [earlier for earlier in self.steps() if earlier <= step][:-keep]:
            self._remove(str(old))

    def newest(self, warn: Callable[[str], Any], set_aside: bool = False) -> Tree | None:
        """The newest sound state. `set_aside` renames damaged ones, for a run that will write here."""
        for step in reversed(self.steps()):
            path = self.folder / str(step)
            state = _read(path)
            if state is not None:
                return state
            warn(f"checkpoint {path} is damaged, and is passed over")
            if set_aside:
                self._remove(f"damaged-{step}")
                path.rename(self.folder / f"damaged-{step}")
        return None

    def _remove(self, pattern: str) -> None:
        for path in self.folder.glob(pattern):
            shutil.rmtree(path, ignore_errors=True)


def _read(path: Path) -> Tree | None:
    try:
        arrays = {name: np.asarray(leaf) for name, leaf in _checkpointer().restore(path).items()}
        # Orbax restores a flipped bit without complaint.
        if not np.array_equal(arrays.pop("sha256"), _digest(arrays)):
            return None
    except Exception:  # Damage can surface as almost any error.
        return None
    if (version := int(arrays.pop("format_version"))) > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and needs a newer sbto-dist")
    flat: Tree = {
        name.removesuffix(EMPTY): {} if name.endswith(EMPTY) else leaf for name, leaf in arrays.items()
    }
    return traverse_util.unflatten_dict(flat, sep=".")


def _digest(arrays: dict[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)


def _checkpointer() -> Any:
    # Importing Orbax takes seconds, and only the learner needs it.
    import orbax.checkpoint as ocp

    logging.getLogger("absl").setLevel(logging.CRITICAL)
    return ocp.PyTreeCheckpointer()
