"""`sbto sweep` of the AUV on two nodes of one core each: time and memory against the horizon."""

import argparse
import time
from pathlib import Path

from tests.rehearsal import rehearsal
from tests.support import sbto


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--horizons", default="50,100,200,400,800")
    parser.add_argument("--out", type=Path, default=Path("runs") / time.strftime("horizons-%Y%m%d-%H%M%S"))
    arguments = parser.parse_args()
    out, short = arguments.out.absolute(), ["--epochs", 8, "--set", "samples=32", "sampler.starts=32"]
    with rehearsal() as stage:
        stage.add_node()
        sweep = ["sweep", "auv", "--horizons", arguments.horizons, "--address", stage.cluster.address]
        print(sbto(*sweep, "--out", out, *short), (out / "sweep.csv").read_text(), sep="")


if __name__ == "__main__":
    main()
