"""Orbax checkpoints of a learner's state, each with a format version and hashes of its content.

Orbax reads a path as a pattern, and reports damage and passing failures alike. So it only ever works in a
scratch folder, and plain reads and writes carry the files between there and the run.
"""

import errno
import hashlib
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util

from sbto_dist.errors import InputError, RunError
from sbto_dist.learning.trainer import Saved
from sbto_dist.runs.migrations import migrated

FORMAT_VERSION = 6
EMPTY = ".empty"
"""Ends the name of an empty dict, which Orbax cannot store."""
CHECKSUMS = "SHA256SUMS"
"""The hash of each of a checkpoint's other files. Checkpoints of format 1 have none."""

Files = dict[str, bytes]
"""A folder's content, by relative path."""
Arrays = dict[str, np.ndarray]


class Checkpoints:
    """The folders `<step>` in one folder. Only whole ones get such a name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()

    def steps(self) -> list[int]:
        with _reading(self.folder):
            return sorted(int(name) for name in self._names() if name.isdecimal())

    def warm_up(self) -> None:
        """Load Orbax now: a stopped Ray job has only 3 s in which to save."""
        _checkpointer()

    def save(self, step: int, state: Saved, keep: int) -> None:
        """Older checkpoints are removed only once this one is safe."""
        flat = traverse_util.flatten_dict(state, keep_empty_nodes=True, sep=".")
        arrays = {
            name: np.asarray(leaf) for name, leaf in flat.items() if leaf is not traverse_util.empty_node
        }
        arrays |= {name + EMPTY: np.zeros(1) for name in flat if name not in arrays}
        arrays["format_version"] = np.array(FORMAT_VERSION)
        draft, final = self.folder / f"saving-{step}", self.folder / str(step)
        try:
            self._remove(*(name for name in self._names() if name.startswith("saving-")))
            files = _encode(arrays | {"sha256": _digest(arrays)})
            _write_files(draft, files | {CHECKSUMS: _checksums(files)}, durable=True)
            self._remove(final.name)
            draft.rename(final)
        except Exception as error:
            self._remove(draft.name)
            raise RunError(
                f"could not save a checkpoint in {self.folder}: {_cause(error)}. The earlier ones are intact, "
                "so the run can be resumed"
            ) from error
        self._remove(*[str(earlier) for earlier in self.steps() if earlier <= step][:-keep])

    def newest(self, warn: Callable[[str], Any], set_aside: bool = False) -> Saved | None:
        """The newest intact state. `set_aside` renames damaged ones, for a run that will write here.

        A checkpoint that cannot be read, but is not shown to be damaged, is an error, and nothing is renamed.
        """
        state, damaged = None, []
        for step in reversed(self.steps()):
            if (state := _read(self.folder / str(step))) is not None:
                break
            warn(f"checkpoint {self.folder / str(step)} is damaged, and is passed over")
            damaged.append(step)
        for step in damaged if set_aside else ():
            self._remove(f"damaged-{step}")
            (self.folder / str(step)).rename(self.folder / f"damaged-{step}")
        return state

    def require_readable(self) -> None:
        for step in self.steps()[-1:]:
            with _reading(self.folder / str(step)):
                _read_files(self.folder / str(step))

    def _names(self) -> list[str]:
        try:
            return os.listdir(self.folder)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def _remove(self, *names: str) -> None:
        for name in names:
            shutil.rmtree(self.folder / name, ignore_errors=True)


def _read(path: Path) -> Saved | None:
    """None if the checkpoint is damaged."""
    with _reading(path):
        arrays = _verified(_read_files(path))
    if arrays is None:
        return None
    if (version := int(arrays.pop("format_version"))) > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and needs a newer sbto-dist")
    flat: Saved = {
        name.removesuffix(EMPTY): {} if name.endswith(EMPTY) else leaf for name, leaf in arrays.items()
    }
    return migrated(traverse_util.unflatten_dict(flat, sep="."))


def _verified(files: Files) -> Arrays | None:
    """None if the files are shown to be damaged. Any other failure is raised."""
    recorded = files.pop(CHECKSUMS, b"")
    if not {*recorded.splitlines()} <= {*_checksums(files).splitlines()}:
        return None
    try:
        arrays = _decode(files)
    except Exception as error:
        if recorded or _blames_system(error):
            raise
        # With no checksums, the files are at fault if Orbax can read others now, and still not these.
        _decode(_encode({"trial": np.zeros(1)}))
        try:
            arrays = _decode(files)
        except Exception as again:
            if _blames_system(again):
                raise
            return None
    # Orbax restores a flipped bit without complaint.
    return arrays if np.array_equal(arrays.pop("sha256", ()), _digest(arrays)) else None


def _blames_system(error: BaseException | None) -> bool:
    """Whether memory or a system call failed, other than for a missing file."""
    if error is None:
        return False
    # TensorStore, under Orbax, gives the error number only in its message.
    numbers = {*map(int, re.findall(r"os_error_code='(\d+)'", str(error))), getattr(error, "errno", None)}
    failed = isinstance(error, MemoryError) or bool(numbers - {None, errno.ENOENT})
    return failed or _blames_system(error.__cause__)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RunError(
            f"could not read {path}: {_cause(error)}. No checkpoint was changed; try again once that is put right"
        ) from error


def _cause(error: BaseException) -> str:
    if "No space left" in str(error) or "ENOSPC" in str(error):
        return "the disk is full"
    if error.__cause__ is not None:
        return _cause(error.__cause__)
    return getattr(error, "strerror", None) or str(error).partition("\n")[0][:300] or type(error).__name__


def _digest(arrays: Arrays) -> np.ndarray:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)


def _checksums(files: Files) -> bytes:
    """As `sha256sum` prints them."""
    lines = (f"{hashlib.sha256(data).hexdigest()}  {name}\n" for name, data in sorted(files.items()))
    return os.fsencode("".join(lines))


def _read_files(folder: Path) -> Files:
    """What is missing is left out, and any other failure is raised."""
    files: Files = {}
    with suppress(FileNotFoundError, NotADirectoryError):
        for path in folder.iterdir():
            if path.is_dir():
                files |= {f"{path.name}/{name}": data for name, data in _read_files(path).items()}
            else:
                with suppress(FileNotFoundError):
                    files[path.name] = path.read_bytes()
    return files


def _write_files(folder: Path, files: Files, durable: bool = False) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())


def _encode(arrays: Arrays) -> Files:
    with _scratch() as folder:
        _checkpointer().save(folder, arrays)
        # Orbax notes where it wrote, which is of no use in a folder that may be shared.
        return _read_files(folder) | {"commit_success.txt": b"committed"}


def _decode(files: Files) -> Arrays:
    with _scratch() as folder:
        _write_files(folder, files)
        return {name: np.asarray(leaf) for name, leaf in _checkpointer().restore(folder).items()}


@contextmanager
def _scratch() -> Iterator[Path]:
    """A path that does not exist yet, and that means itself as a pattern."""
    parent = "/tmp" if re.search(r"[][*?{}]", tempfile.gettempdir()) else None
    with tempfile.TemporaryDirectory(prefix="sbto-", dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder).resolve() / "checkpoint"


def _checkpointer() -> Any:
    # Importing Orbax takes seconds, and only the learner needs it.
    import orbax.checkpoint as ocp

    logging.getLogger("absl").setLevel(logging.CRITICAL)
    return ocp.PyTreeCheckpointer()
