"""`sbto train`: a new run, or with --resume the rest of one."""

import os
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from jobs.cli import main
from jobs.drive import drive, prepare_driver
from sbto_dist import settings
from sbto_dist.config import Config
from sbto_dist.errors import InputError
from sbto_dist.runs.config_files import parse_assignments, resolve, stated_workers
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import split_reference


def run(arguments: Namespace, quick: bool = False) -> None:
    if arguments.resume and arguments.out is None:
        raise InputError("--resume needs --out, the folder to continue")
    keys = overrides(arguments, seed=arguments.seed)
    if (workers := stated_workers(arguments.what, keys)) is None and quick and not arguments.address:
        # Starting Ray takes longer than most solves.
        keys = settings.merge(keys, {"cluster.workers": (workers := 0)})
    prepare_driver(workers, arguments.address)
    resumed = RunFolder(arguments.out).config_if_any() if arguments.resume else None
    resolved = resolve(arguments.what, keys, resumed, quick)
    folder = RunFolder(arguments.out or _new_folder(resolved.config))
    drive(resolved, folder, arguments.address, arguments.resume)


def overrides(arguments: Namespace, **more: Any) -> dict[str, Any]:
    flags = {"epochs": arguments.epochs, "cluster.workers": arguments.workers, **more}
    return settings.merge(parse_assignments(arguments.set), {k: v for k, v in flags.items() if v is not None})


def _new_folder(config: Config) -> Path:
    reference = split_reference(config.task["name"])
    name = reference[0].stem if reference else config.task["name"]
    return Path("runs") / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"


if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
