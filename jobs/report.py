"""`sbto report`: draw a finished run's pictures again."""

from argparse import Namespace

from sbto_dist.report import write_report
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import build_problem


def run(arguments: Namespace) -> None:
    folder = RunFolder(arguments.folder)
    config = folder.config()
    pictures = write_report(folder, build_problem(folder.recipe(config)) if config.task else None)
    print(f"drew {', '.join(pictures)} in {folder.path}")
