"""What the benchmarks share."""

import contextlib
import importlib.util
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import psutil

from sbto_dist.lanes.compiling import compiled
from sbto_dist.runs.config_files import resolve
from sbto_dist.runs.recipe import build_problem

ROOT = Path(__file__).resolve().parent.parent


def task(name, quick=False, **overrides):
    """A built-in task's problem and config: that of `sbto train`, or if `quick` that of `sbto solve`."""
    config, recipe, subject = resolve(name, overrides, quick=quick)
    return build_problem(recipe, subject), config


@compiled
def trajectories(density, points):
    return density.trajectories(points)


def fastest(function, *arguments, seconds=1.0):
    """The shortest of repeated calls, after one to warm up."""
    jax.block_until_ready(function(*arguments))
    times = []
    while len(times) < 2 or sum(times) < seconds:
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - began)
    return min(times)


def typical(function, seconds=1.0):
    """The median of the seconds that `function` returns, over as many calls as fill `seconds`."""
    times = []
    while sum(times) < seconds:
        times.append(function())
    return statistics.median(times)


def timed(function, *arguments, **keywords):
    """The seconds of one call, and what it returns."""
    began = time.perf_counter()
    value = function(*arguments, **keywords)
    return time.perf_counter() - began, value


def use_one_core(core=None):
    """For this thread, and the threads and processes that it goes on to start. By default the last core."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0)) if core is None else core})


@contextlib.contextmanager
def release(commit):
    """A folder with the files of that commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def ask(*arguments, **environment):
    """Run this same Python in a new process, and read the JSON on the last line that it prints."""
    command = [sys.executable, *map(str, arguments)]
    return json.loads(
        subprocess.check_output(command, env=os.environ | environment, cwd=ROOT).splitlines()[-1]
    )


def timed_run(*arguments):
    """Of an `sbto` command with empty caches: seconds, and the peak in GB of the memory of all its processes,
    with shared pages counted once."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile() as errors:
        command = [sys.executable, "-m", "jobs.cli", *map(str, arguments)]
        began, peak = time.monotonic(), 0
        process = psutil.Popen(
            command, env=os.environ | {"SBTO_CACHE_DIR": cache}, stdout=subprocess.DEVNULL, stderr=errors
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(
                    peak, sum(p.memory_full_info().pss for p in [process, *process.children(recursive=True)])
                )
                process.wait(timeout=3)
        if process.returncode:
            errors.seek(0)
            sys.exit(errors.read().decode())
        return time.monotonic() - began, peak / 1e9


def require_ompl(parser):
    """Before any row is dropped. It is not imported: a process that has done so crashes on its way out."""
    if importlib.util.find_spec("ompl") is None:
        parser.error("OMPL's planners need the ompl extra; install it, or leave them out of --methods")
