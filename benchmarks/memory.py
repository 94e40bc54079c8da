"""The peak memory of `sbto train` on the AUV, against the number of epochs."""

import argparse
import tempfile

from benchmarks.common import timed_run
from benchmarks.results import Results, add_options, missing


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, nargs="+", default=[10, 100])
    add_options(parser)
    arguments = parser.parse_args()
    results = Results("memory", arguments.results)
    for key in missing(results, arguments.again, [{"epochs": epochs} for epochs in arguments.epochs]):
        with tempfile.TemporaryDirectory() as folder:
            _, peak = timed_run(
                "train", "auv", "--out", folder, "--epochs", key["epochs"], "--set", "samples=64"
            )
        results.add(**key, gigabytes=peak)


if __name__ == "__main__":
    main()
