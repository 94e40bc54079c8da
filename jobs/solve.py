"""`sbto solve`: the quickest way to plans. It trains the sampler only while that helps."""

import sys
from argparse import Namespace

from jobs import train
from jobs.cli import main


def run(arguments: Namespace) -> None:
    train.run(arguments, quick=True)


if __name__ == "__main__":
    sys.exit(main(["solve", *sys.argv[1:]]))
