"""Compiled kernels on disk. A cache that is missing, damaged or read-only only costs time."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path


def root() -> Path:
    """Of all that is kept between runs."""
    if chosen := os.environ.get("SBTO_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "sbto-dist"


def folder() -> Path:
    return root() / "kernels"


def read(key: str) -> bytes | None:
    try:
        stored = (folder() / key).read_bytes()
    except OSError:
        return None
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def write(key: str, content: bytes) -> None:
    """Atomically, since workers compile the same kernel at the same time."""
    with contextlib.suppress(OSError):
        folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=folder()) as draft:
            (Path(draft) / key).write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(Path(draft) / key, folder() / key)
