"""`sbto sweep` of the AUV on two nodes of one core each: time and memory against the horizon."""

import argparse
import csv
import time
from pathlib import Path

from benchmarks.results import Results, add_options, missing
from tests.rehearsal import rehearsal
from tests.support import sbto


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--horizons", type=int, nargs="+", default=[50, 100, 200, 400, 800])
    parser.add_argument("--out", type=Path, default=Path("runs") / time.strftime("horizons-%Y%m%d-%H%M%S"))
    add_options(parser)
    arguments = parser.parse_args()
    results = Results("horizons", arguments.results)
    if not (keys := missing(results, arguments.again, [{"horizon": each} for each in arguments.horizons])):
        return
    out, short = arguments.out.absolute(), ["--epochs", 8, "--set", "samples=32", "sampler.starts=32"]
    with rehearsal() as stage:
        stage.add_node()
        horizons = ",".join(str(key["horizon"]) for key in keys)
        sbto("sweep", "auv", "--horizons", horizons, "--address", stage.cluster.address, "--out", out, *short)
    for row in csv.DictReader((out / "sweep.csv").read_text(encoding="utf-8").splitlines()):
        results.add(
            horizon=int(row["horizon"]),
            seconds=float(row["epoch_seconds"]),
            megabytes=float(row["memory_mb"]),
        )


if __name__ == "__main__":
    main()
