"""`sbto evaluate`: a run's controller in new episodes on the true plant."""

from argparse import Namespace

from jobs.drive import controller_of, prepare_driver
from sbto_dist.control.trials import trial_of
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import build_problem


def run(arguments: Namespace) -> None:
    prepare_driver(0, None)
    folder = RunFolder(arguments.folder)
    controller, closed = controller_of(folder), build_problem(folder.recipe(folder.config()))
    print(trial_of(controller, closed, arguments.episodes, arguments.steps, arguments.seed))
