"""One method on one task, in a process of its own, so that it compiles all that it needs."""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import jax

from benchmarks.common import task
from benchmarks.peers import batched, local, samplers
from benchmarks.peers.arena import Arena
from benchmarks.peers.clock import Clock
from benchmarks.peers.score import score
from benchmarks.peers.settings import TASKS, tuning
from benchmarks.results import Results
from sbto_dist.runs.config_files import configure
from sbto_dist.transcription.freeze import freeze

PLAYERS = {
    "ours": samplers.ours,
    "untrained": samplers.untrained,
    "paper": samplers.paper,
    "ipopt": partial(local.restarted, "ipopt"),
    "fatrop": partial(local.restarted, "fatrop"),
    "descent": batched.descent,
    "mppi": batched.mppi,
}


def play(path, keys, seconds):
    """`keys` name the rows to measure. They differ only in their seeds and in the settings `tried`."""
    results, name, method = Results("peers", Path(path)), keys[0]["task"], keys[0]["method"]
    problem, defaults = task(TASKS[name].name, quick=True, **TASKS[name].keys)
    frozen = freeze(problem)
    for key in keys:
        config = configure(defaults, {"seed": key["seed"]})
        with Clock().watching_jax() as clock:
            arena = Arena(frozen, config, clock, seconds or TASKS[name].seconds)
            batches = arena.race(partial(PLAYERS[method], **tuning(name, method) | key["tried"]))
        figures = {"compiling": float(clock.compiling), "epochs": arena.epochs}
        results.add(**key, **figures, **score(problem, config, batches))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    play(*json.loads(sys.argv[1]))
