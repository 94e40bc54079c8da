"""One run on two nodes, with processes and nodes killed at random times, against an undisturbed run."""

import argparse
import contextlib
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import row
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
VICTIMS = ("RolloutWorker", "LearnerActor", "RolloutWorker", "driver") * 2 + ("LearnerActor", "node")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=RUNS)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    (settings, pace), rng = RUNS[arguments.run], np.random.default_rng(arguments.seed)
    epochs = pace * arguments.kills
    train = ["train", *settings, "--epochs", epochs + 15 * pace]
    victims = rng.permutation(np.resize(VICTIMS, arguments.kills))
    with tempfile.TemporaryDirectory() as folder, rehearsal() as stage:
        calm, run, node = Path(folder) / "calm", Path(folder) / "run", stage.add_node()
        sbto(*train, "--workers", 0, "--out", calm)
        train += ["--out", run, "--resume", "--address", stage.cluster.address]
        driver, done = start(*train), 0
        row("kill", "victim", "epochs done", "seconds")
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
                row(number, victim, done := epochs_done(run), round(time.monotonic() - began))
            finish(driver)
        finally:
            driver.kill()
        assert_same_samples(run, calm)
        if arguments.run == "family":
            np.testing.assert_equal(*(dict(np.load(each / "planner.npz")) for each in (run, calm)))
    print(
        "the samples are those of the undisturbed run, to the last bit, after",
        dict(Counter(map(str, victims))),
    )


def _kill_one(processes, rng):
    with contextlib.suppress(psutil.NoSuchProcess, ValueError):
        processes[rng.integers(len(processes))].kill()
        return True
    return False


if __name__ == "__main__":
    main()
