"""`sbto check`: what can be said of a problem without training."""

from argparse import Namespace

from jobs.drive import checked_problem
from sbto_dist.runs.config_files import parse_assignments, resolve
from sbto_dist.runs.recipe import Recipe
from sbto_dist.search.check import check


def run(arguments: Namespace) -> None:
    config = resolve(arguments.what, parse_assignments(arguments.set))
    problem = checked_problem(Recipe.of(config.task), config)
    print(*check(problem, config.coordinates).lines(), sep="\n")
