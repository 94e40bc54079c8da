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
from tests.support import SMALL, assert_same_samples, epochs_done, finish, sbto, start, wait_until

EPOCHS_PER_KILL = 40
VICTIMS = ("RolloutWorker", "LearnerActor", "node", "driver")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, epochs = np.random.default_rng(arguments.seed), EPOCHS_PER_KILL * arguments.kills
    train = ["train", *SMALL, "checkpoint.epochs=5", "--epochs", epochs + 100]
    victims = rng.permutation(np.resize(VICTIMS, arguments.kills))
    with tempfile.TemporaryDirectory() as folder, rehearsal() as stage:
        calm, run, node = Path(folder) / "calm", Path(folder) / "run", stage.add_node()
        sbto(*train, "--workers", 0, "--out", calm)
        train += ["--out", run, "--resume", "--address", stage.cluster.address]
        driver = start(*train)
        row("kill", "victim", "epochs done")
        try:
            for number, (victim, epoch) in enumerate(
                zip(victims, np.sort(rng.integers(epochs, size=len(victims))), strict=True), 1
            ):
                # A quarter of the kills fall while the run is still recovering from the one before.
                hurried = rng.random() < 0.25
                wait_until(lambda epoch=epoch * (not hurried): epochs_done(run) >= epoch, driver)
                time.sleep(rng.uniform(0, 2 if hurried else 0.1))
                if victim == "driver":
                    driver.kill()
                    driver.communicate()
                    driver = start(*train)
                elif victim == "node":
                    stage.crash(node)
                    node = stage.add_node()
                else:
                    found = wait_until(lambda victim=victim: stage.processes(f"ray::{victim}"), driver)
                    with contextlib.suppress(psutil.NoSuchProcess):
                        found[rng.integers(len(found))].kill()
                row(number, victim, epochs_done(run))
            finish(driver)
        finally:
            driver.kill()
        assert_same_samples(run, calm)
    print(
        "the samples are those of the undisturbed run, to the last bit, after",
        dict(Counter(map(str, victims))),
    )


if __name__ == "__main__":
    main()
