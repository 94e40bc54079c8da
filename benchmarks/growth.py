"""Time and memory of an untrained solve against the number of steps. The memory needs Linux and glibc."""

import argparse
import ctypes
import gc
import json
import re
import tempfile
import warnings
from functools import partial
from pathlib import Path

import sbto_dist as sbto
from benchmarks.common import ask, timed, typical, use_one_core
from benchmarks.results import Results, add_options, missing
from tests.classics import CLASSICS

PROBLEMS = ("bryson_denham", "brachistochrone", "cart_pole")
STEPS = (100, 300, 1000)


def peak_megabytes(function):
    """The most that is resident during the call, above what was before it."""
    gc.collect()
    # Otherwise the call would reuse, unseen, the memory that an earlier one had freed.
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    # This sets the kernel's high-water mark to the present size.
    Path("/proc/self/clear_refs").write_text("5")
    before = _megabytes("VmRSS")
    function()
    return _megabytes("VmHWM") - before


def _megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def measure(name, steps):
    solve = partial(sbto.solve, CLASSICS[name].problem(steps=steps), samples=32, epochs=0)
    first, memory, result = peak_megabytes(solve), peak_megabytes(solve), solve()
    return {
        "seconds": typical(lambda: timed(solve)[0]),
        "megabytes": memory,
        "first_megabytes": first,
        "cost": float(result.costs[result.best]),
        "converged": float(result.converged.mean()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=PROBLEMS, choices=CLASSICS)
    parser.add_argument("--steps", type=int, nargs="+", default=STEPS)
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    add_options(parser)
    arguments = parser.parse_args()
    if arguments.here:
        warnings.simplefilter("ignore")
        return print(json.dumps(measure(*arguments.problems, *arguments.steps)))
    use_one_core()
    results = Results("growth", arguments.results)
    keys = [{"problem": name, "steps": steps} for name in arguments.problems for steps in arguments.steps]
    for key in missing(results, arguments.again, keys):
        one = ["--here", "--problems", key["problem"], "--steps", key["steps"]]
        with tempfile.TemporaryDirectory() as cache:
            results.add(**key, **ask("-m", "benchmarks.growth", *one, SBTO_CACHE_DIR=cache))


if __name__ == "__main__":
    main()
