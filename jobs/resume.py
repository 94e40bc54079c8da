"""`sbto resume`: continue a run from its newest sound checkpoint."""

import sys
from argparse import Namespace
from dataclasses import asdict, replace
from typing import Any

from flax.traverse_util import flatten_dict

from actors.cluster import refuse_vanishing
from jobs.cli import main
from jobs.drive import checked_problem, drive
from sbto_dist.errors import InputError
from sbto_dist.training.config import Config
from sbto_dist.training.config_files import configure
from sbto_dist.training.folder import RunFolder
from sbto_dist.training.recipe import Recipe

MAY_CHANGE = ("epochs", "schedule_epochs", "samples", "finish", "finishing", "checkpoint", "cluster")


def run(arguments: Namespace) -> None:
    folder = RunFolder(arguments.folder)
    refuse_vanishing(folder.path)
    config = configure(folder.config(), {"epochs": arguments.epochs, "cluster.workers": arguments.workers})
    resume(folder, config, arguments.address)


def resume(folder: RunFolder, config: Config, address: str | None) -> None:
    problem = checked_problem(folder.recipe(config), config)
    with folder.hold():
        done = max(folder.checkpoints.steps(), default=0)
        if config.epochs < done:
            raise InputError(f"{folder.path} has already run {done} epochs, more than {config.epochs}")
        folder.write_config(config)
        drive(problem, config, folder, address)


def continued(folder: RunFolder, asked: Config, recipe: Recipe) -> Config:
    """The config with which to go on, for a request that must describe the run in `folder`."""
    stored = folder.config()
    before, after = _training_keys(stored, folder.recipe(stored)), _training_keys(asked, recipe)
    for key in sorted({*before, *after}):
        if before.get(key) != after.get(key):
            raise InputError(f"{folder.path} holds a run with a different {key}; choose another folder")
    return replace(asked, task=stored.task, schedule_epochs=stored.schedule_epochs)


def _training_keys(config: Config, recipe: Recipe) -> dict[str, Any]:
    keys = flatten_dict(
        {key: value for key, value in asdict(config).items() if key not in MAY_CHANGE}, sep="."
    )
    if recipe.source is not None:
        # Each submission of a job has the same file in another temporary folder.
        keys |= {"task.name": keys["task.name"].rpartition(":")[2], "problem file": recipe.source}
    return keys


if __name__ == "__main__":
    sys.exit(main(["resume", *sys.argv[1:]]))
