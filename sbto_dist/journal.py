"""Finished pieces of a long job, kept so that it can go on after a kill.

Each is filed under a digest of all that it depends on, so a piece of another job is never taken for one of this.
"""

import hashlib
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sbto_dist import __version__
from sbto_dist.files import replacing

Finished = Mapping[str, np.ndarray]


class Journal:
    """This one keeps nothing."""

    def read(self, key: str) -> Finished | None:
        return None

    def write(self, key: str, piece: Finished) -> None:
        pass

    def clear(self) -> None:
        """The job is done."""


class FolderJournal(Journal):
    """Its folder is there only while it holds something. A damaged piece counts as missing."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def read(self, key: str) -> Finished | None:
        with (
            suppress(OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile),
            (self.folder / f"{key}.piece").open("rb") as file,
            np.load(file) as stored,
        ):
            return dict(stored)
        return None

    def write(self, key: str, piece: Finished) -> None:
        with replacing(self.folder / f"{key}.piece") as draft:
            self.folder.mkdir(exist_ok=True)
            with draft.open("wb") as file:
                np.savez(file, allow_pickle=False, **piece)

    def clear(self) -> None:
        for path in self.folder.glob("*.piece*"):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()


def key_of(*parts: Any) -> str:
    """Of trees of arrays, numbers and text."""
    digest = hashlib.sha256(__version__.encode())
    for leaf in map(np.asarray, jax.tree.leaves(parts)):
        digest.update(f"{leaf.dtype} {leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()[:32]
