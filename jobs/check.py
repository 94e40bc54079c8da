"""`sbto check`: what can be said of a problem without training."""

from argparse import Namespace
from dataclasses import replace

from jobs.drive import checked_problem
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learn import loop
from sbto_dist.learn.team import LocalTeam
from sbto_dist.plan.check import check
from sbto_dist.plan.polisher import polisher_for
from sbto_dist.runs.config_files import parse_assignments, resolve
from sbto_dist.runs.recipe import Recipe
from sbto_dist.transcription.lifting import ParametricProblem


def run(arguments: Namespace) -> None:
    config = resolve(arguments.what, parse_assignments(arguments.set))
    problem = checked_problem(Recipe.of(config.task), config)
    if isinstance(problem, ParametricProblem):
        print(
            f"a family, whose queries have the columns {', '.join(problem.fields.columns)}. For its first query:"
        )
        problem = problem.plain(problem.query)
    try:
        print(*check(problem, config.coordinates).lines(), sep="\n")
    except ProblemError as error:
        if in_float64(polisher_for)(problem, config) is None:
            raise
        # It raises in turn if the search finds nothing either.
        brief = replace(config, epochs=0, samples=1)
        loop.run(LocalTeam(problem, brief, None), brief)
        print(f"the polish finds feasible plans, but the sampler's own guesses do not: {error}")
