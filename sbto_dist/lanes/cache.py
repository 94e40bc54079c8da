"""Compiled code on disk, up to a size. A cache that is missing, damaged or read-only only costs time.

No process takes a lock: an entry appears and goes whole, and one that has gone is compiled again.
"""

import hashlib
import os
import re
import uuid
from contextlib import suppress
from pathlib import Path

from sbto_dist.errors import InputError

MEGABYTES = 1000
"""The default limit. A problem's code takes a few, so this holds some hundreds of problems."""
BLOCK = 4096
"""Bytes. A file takes a whole number of these on most disks."""
HEADROOM = 0.1
"""A trim frees this share of the limit, so the folder need not be listed again until as much has been written."""
ENTRY = re.compile(r"[a-z]+_[0-9a-f]{40}(\.[0-9a-f]{32})?")
"""Or the draft of one, which a killed process leaves. No other file is ever removed."""


def root() -> Path:
    """Of all that is kept between runs."""
    if chosen := os.environ.get("SBTO_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "sbto-dist"


def folder() -> Path:
    return root() / "kernels"


def read(key: str) -> bytes | None:
    """It counts as a use."""
    try:
        stored = (folder() / key).read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(folder() / key)
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def write(key: str, content: bytes) -> None:
    """Atomically, since workers compile the same kernel at the same time."""
    stored, most = hashlib.sha256(content).digest() + content, _most_blocks()
    draft = folder() / f"{key}.{uuid.uuid4().hex}"
    with suppress(OSError):
        folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        try:
            draft.write_bytes(stored)
            os.replace(draft, folder() / key)
        finally:
            draft.unlink(missing_ok=True)
        # All processes append a byte for each block that they write, so its length is the growth since the last trim.
        with (root() / "blocks-written").open("ab", buffering=0) as tally:
            tally.write(bytes(_blocks(len(stored))))
            if tally.tell() > HEADROOM * most:
                tally.truncate(0)
                _trim((1 - HEADROOM) * most)


def _trim(room: float) -> None:
    """Keep the entries that were used last, up to this many blocks."""
    entries = []
    for path in folder().iterdir():
        with suppress(OSError):
            if ENTRY.fullmatch(path.name):
                status = path.stat()
                entries.append((status.st_mtime_ns, _blocks(status.st_size), path))
    for _, blocks, path in sorted(entries, reverse=True):
        if (room := room - blocks) < 0:
            with suppress(OSError):
                path.unlink()


def _blocks(size: int) -> int:
    return -(-size // BLOCK)


def _most_blocks() -> int:
    given = os.environ.get("SBTO_CACHE_MB") or str(MEGABYTES)
    if not given.isdecimal():
        raise InputError(f"SBTO_CACHE_MB must be a whole number of megabytes, not {given!r}")
    return int(given) * 10**6 // BLOCK
