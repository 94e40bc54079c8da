"""`sbto resume`: continue a run from its newest intact checkpoint."""

import sys
from argparse import Namespace
from dataclasses import replace

from jobs.cli import main
from jobs.drive import drive, prepare_driver
from sbto_dist.runs.config_files import Resolved, configure
from sbto_dist.runs.folder import RunFolder


def run(arguments: Namespace) -> None:
    folder = RunFolder(arguments.folder)
    stated = {} if arguments.epochs is None else {"epochs": arguments.epochs, "early_stopping": False}
    config = configure(folder.config(), stated | {"cluster.workers": arguments.workers})
    if stated and folder.kind() == "controller":
        # Its schedule would otherwise end with the clock.
        config = replace(config, seconds=None)
    prepare_driver(config.cluster.workers, arguments.address)
    drive(Resolved(config, folder.recipe(config)), folder, arguments.address, resume=True)


if __name__ == "__main__":
    sys.exit(main(["resume", *sys.argv[1:]]))
