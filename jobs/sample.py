"""`sbto sample`: fresh samples from a trained run, drawn in this process."""

import sys
from argparse import Namespace
from pathlib import Path

from actors.cluster import refuse_vanishing
from jobs.cli import main
from jobs.drive import checked_problem
from jobs.terminal import Terminal, summarise
from sbto_dist.errors import InputError
from sbto_dist.learning.loop import Staff
from sbto_dist.learning.solving import resample
from sbto_dist.learning.state import TrainingState
from sbto_dist.learning.team import Team
from sbto_dist.runs.config_files import Resolved, configure
from sbto_dist.runs.export import check_destination, export
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import kind_of
from sbto_dist.tasks.task import NOUNS


def run(arguments: Namespace) -> None:
    folder, out = RunFolder(arguments.folder), Path(arguments.out).expanduser()
    check_destination(out)
    refuse_vanishing(out)
    stated = {"samples": arguments.samples, "seed": arguments.seed, "finish": arguments.finish}
    config = configure(folder.config(), stated)
    problem = checked_problem(Resolved(config, folder.recipe(config)))
    if (kind := kind_of(problem)) != "problem":
        advice = "give it queries with `sbto plan`" if kind == "family" else "try it with `sbto evaluate`"
        raise InputError(f"{folder.path} holds a run of {NOUNS[kind]}; {advice}")
    with Terminal() as terminal:
        state = TrainingState.of(folder.trained_state(terminal.warn))
        if state.epoch < config.epochs and folder.summary() is None:
            terminal.warn(f"the run has trained for only {state.epoch} of its {config.epochs} epochs")
        result = resample(problem, config, state, Staff(Team(), progress=terminal))
    export(result, out)
    summarise(result, problem)
    print(f"samples are in {out}")


if __name__ == "__main__":
    sys.exit(main(["sample", *sys.argv[1:]]))
