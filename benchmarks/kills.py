"""One run on two nodes, with processes and nodes killed at random times, against an undisturbed run."""

import argparse
import contextlib
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

from benchmarks.results import Results, add_options, missing
from tests.rehearsal import rehearsal
from tests.support import FAMILY, SMALL, assert_same_samples, epochs_done, finish, sbto, start, wait_until

RUNS = {
    "task": ([*SMALL, "sampler.chunks=7", "checkpoint.epochs=5"], 12),
    "family": (
        [*FAMILY, "sampler.chunks=5", "sampler.chunk_size=8", "family.memory=3000", "checkpoint.epochs=2"],
        2,
    ),
}
"""Each one's arguments, and its epochs for a kill. Some shares have two chunks, and the memory fills midway."""
SEEDS = {"task": 1, "family": 2}
VICTIMS = ("RolloutWorker", "LearnerActor", "RolloutWorker", "driver") * 2 + ("LearnerActor", "node")


def measure(name, kills, seed):
    (settings, pace), rng = RUNS[name], np.random.default_rng(seed)
    epochs = pace * kills
    train = ["train", *settings, "--epochs", epochs + 15 * pace]
    victims = rng.permutation(np.resize(VICTIMS, kills))
    with tempfile.TemporaryDirectory() as folder, rehearsal() as stage:
        calm, run, node = Path(folder) / "calm", Path(folder) / "run", stage.add_node()
        sbto(*train, "--workers", 0, "--out", calm)
        train += ["--out", run, "--resume", "--address", stage.cluster.address]
        driver, done = start(*train), 0
        began = time.monotonic()
        try:
            for number, (victim, epoch) in enumerate(
                zip(victims, np.sort(rng.integers(epochs, size=len(victims))), strict=True), 1
            ):
                # A quarter of the kills fall while the run is still recovering from the one before.
                hurried = rng.random() < 0.25
                due = 0 if hurried else max(epoch, done + 1)
                wait_until(lambda due=due: epochs_done(run) >= due, driver)
                time.sleep(rng.uniform(0, 2 if hurried else 0.1))
                assert driver.poll() is None, "the run ended before its kills did"
                if victim == "driver":
                    driver.kill()
                    driver.communicate()
                    driver = start(*train)
                elif victim == "node":
                    stage.crash(node)
                    node = stage.add_node()
                else:
                    wait_until(
                        lambda victim=victim: _kill_one(stage.processes(f"ray::{victim}"), rng), driver
                    )
                done = epochs_done(run)
                print(f"kill {number}: {victim}, after {done} epochs", flush=True)
            finish(driver)
        finally:
            driver.kill()
        seconds, same = time.monotonic() - began, _same(run, calm, name == "family")
    return {"victims": dict(Counter(map(str, victims))), "same": same, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", default=list(RUNS), choices=RUNS)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, help="by default, each run's own")
    add_options(parser)
    arguments = parser.parse_args()
    results = Results("kills", arguments.results)
    keys = [
        {
            "run": name,
            "kills": arguments.kills,
            "seed": SEEDS[name] if arguments.seed is None else arguments.seed,
        }
        for name in arguments.runs
    ]
    for key in missing(results, arguments.again, keys):
        results.add(**key, **measure(*key.values()))
    if not all(row["same"] for key in keys for row in results.rows(**key)):
        sys.exit("a run differs from the undisturbed one")


def _same(run, calm, family):
    try:
        assert_same_samples(run, calm)
        if family:
            np.testing.assert_equal(*(dict(np.load(each / "planner.npz")) for each in (run, calm)))
    except AssertionError as error:
        print(error, file=sys.stderr)
        return False
    return True


def _kill_one(processes, rng):
    with contextlib.suppress(psutil.NoSuchProcess, ValueError):
        processes[rng.integers(len(processes))].kill()
        return True
    return False


if __name__ == "__main__":
    main()
