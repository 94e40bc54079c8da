"""Writing files, each whole or not at all."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from sbto_dist.errors import InputError, RunError

Location = str | os.PathLike[str]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that takes the place of `path` once it is written."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        yield draft
        os.replace(draft, path)
    except OSError as error:
        raise RunError(f"could not write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def usable_folder(location: Location) -> str:
    """It need not exist yet."""
    folder = Path(location).expanduser()
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, and not a folder")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} cannot be written to")
    return str(folder)


def write_all(folder: str, contents: Mapping[str, bytes], kept: Collection[str]) -> None:
    """Those that are `kept` stay as they are, if they are there."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        if not (name in kept and Path(folder, name).exists()):
            with replacing(Path(folder, name)) as draft:
                draft.write_bytes(content)
