"""`sbto check`: what can be said of a problem without training."""

from argparse import Namespace

from jobs.drive import checked_problem
from sbto_dist.compiling import in_float64
from sbto_dist.errors import ProblemError
from sbto_dist.runs.config_files import parse_assignments, resolve
from sbto_dist.runs.recipe import Recipe
from sbto_dist.search.check import check
from sbto_dist.training.polisher import polisher_for


def run(arguments: Namespace) -> None:
    config = resolve(arguments.what, parse_assignments(arguments.set))
    problem = checked_problem(Recipe.of(config.task), config)
    try:
        print(*check(problem, config.coordinates).lines(), sep="\n")
    except ProblemError as error:
        polisher = in_float64(polisher_for)(problem, config)
        if polisher is None or not polisher.first_plans.outcome.feasible.any():
            raise
        print(f"the polish finds feasible plans, but no sampler can be trained: {error}")
