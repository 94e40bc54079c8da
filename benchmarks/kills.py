"""One run on two nodes, with processes and nodes killed at random times, against an undisturbed run."""

import argparse
import contextlib
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.results import Results, add_options, missing
from sbto_dist.runs.folder import RunFolder
from tests.rehearsal import rehearsal
from tests.support import FAMILY, ROOT, SMALL, epochs_done, finish, sbto, start, wait_until

IN_TRAINING = ("RolloutWorker", "LearnerActor", "RolloutWorker", "driver") * 2 + ("LearnerActor", "node")
IN_THE_SMC = ("RolloutWorker", "driver", "RolloutWorker", "node", "RolloutWorker")
STAGES = 5
"""The SMC's kills fall before the end of so many."""


def stages_done(run):
    assert not epochs_done(run), "the SMC ended before its kills did"
    journal = RunFolder(run).journal
    kept = filter(None, (journal.read(path.stem) for path in journal.folder.glob("*.piece")))
    return max((int(each["stage"]) for each in kept), default=-1)


class Ordeal(NamedTuple):
    settings: list
    seed: int
    kills: int
    pace: int | None
    """The epochs for a kill. None: the kills fall in the SMC, before any."""
    files: tuple
    """That must come out the same."""


RUNS = {
    "task": Ordeal([*SMALL, "sampler.chunks=7", "checkpoint.epochs=5"], 1, 100, 12, ("samples.npz",)),
    "family": Ordeal(
        [*FAMILY, "sampler.chunks=5", "sampler.chunk_size=8", "family.memory=3000", "checkpoint.epochs=2"],
        *(2, 100, 2, ("samples.npz", "planner.npz")),
    ),
    "controller": Ordeal(
        [f"{ROOT}/tests/small_loop.py:loop", "--set", "sampler.chunks=3", "checkpoint.epochs=15"],
        *(3, 20, 40, ("controller.npz", "trial.npz")),
    ),
    "SMC": Ordeal([*SMALL, "sampler.particles=32768"], 4, 10, None, ("samples.npz",)),
}
"""Some shares have two chunks, and the family's memory fills midway."""


def measure(name, kills, seed):
    (settings, _, _, pace, files), rng = RUNS[name], np.random.default_rng(seed)
    progress, span, kinds = (
        (epochs_done, pace * kills, IN_TRAINING) if pace else (stages_done, STAGES, IN_THE_SMC)
    )
    train = ["train", *settings, "--epochs", span + 15 * (pace or 1)]
    victims = rng.permutation(np.resize(kinds, kills))
    with tempfile.TemporaryDirectory() as folder, rehearsal() as stage:
        calm, run, node = Path(folder) / "calm", Path(folder) / "run", stage.add_node()
        sbto(*train, "--workers", 0, "--out", calm)
        train += ["--out", run, "--resume", "--address", stage.cluster.address]
        driver, done = start(*train), 0
        began = time.monotonic()
        try:
            for number, (victim, epoch) in enumerate(
                zip(victims, np.sort(rng.integers(span, size=len(victims))), strict=True), 1
            ):
                # A quarter of the kills fall while the run is still recovering from the one before.
                hurried = rng.random() < 0.25
                due = 0 if hurried else min(max(epoch, done + 1), span)
                wait_until(lambda due=due: progress(run) >= due, driver)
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
                done = progress(run)
                print(f"kill {number}: {victim}, after {done} epochs or stages", flush=True)
            finish(driver)
        finally:
            driver.kill()
        seconds, same = time.monotonic() - began, _same(run, calm, files)
    return {"victims": dict(Counter(map(str, victims))), "same": same, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", default=list(RUNS), choices=RUNS)
    parser.add_argument("--kills", type=int, help="by default, each run's own")
    parser.add_argument("--seed", type=int, help="by default, each run's own")
    add_options(parser)
    arguments = parser.parse_args()
    results = Results("kills", arguments.results)
    keys = [
        {
            "run": name,
            "kills": arguments.kills or RUNS[name].kills,
            "seed": RUNS[name].seed if arguments.seed is None else arguments.seed,
        }
        for name in arguments.runs
    ]
    for key in missing(results, arguments.again, keys):
        results.add(**key, **measure(*key.values()))
    if not all(row["same"] for key in keys for row in results.rows(**key)):
        sys.exit("a run differs from the undisturbed one")


def _same(run, calm, files):
    try:
        assert epochs_done(run) == epochs_done(calm)
        for name in files:
            np.testing.assert_equal(*(RunFolder(each).arrays(name) for each in (run, calm)), err_msg=name)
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
