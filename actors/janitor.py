"""Clears up after a private Ray whose driver was killed: some of Ray's agents would outlive it.

Run as a script, it reads process ids, waits for its input to close, and ends those processes.
"""

import contextlib
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil


@contextlib.contextmanager
def janitor(processes: Iterable[psutil.Process], folder: Path) -> Iterator[None]:
    """When the block ends, or this process does, the processes end and the folder goes."""
    listed = " ".join(f"{process.pid}:{process.create_time()}" for process in processes)
    # In a session of its own it does not get the terminal's Ctrl-C.
    with subprocess.Popen(
        [sys.executable, "-P", __file__, folder, listed], stdin=subprocess.PIPE, start_new_session=True
    ):
        yield


def _clear(folder: str, listed: str) -> None:
    processes = []
    for entry in listed.split():
        pid, created = entry.split(":")
        with contextlib.suppress(psutil.Error):
            # An id can be reused; an id with its start time cannot.
            if abs((process := psutil.Process(int(pid))).create_time() - float(created)) < 2:
                processes.append(process)
    sys.stdin.read()
    for process in processes:
        with contextlib.suppress(psutil.Error):
            for member in (*process.children(recursive=True), process):
                member.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _clear(*sys.argv[1:])
