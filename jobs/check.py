"""`sbto check`: what can be said of a problem without training."""

from argparse import Namespace
from dataclasses import replace

from jobs.drive import checked_problem
from sbto_dist.control.closing import ClosedLoop
from sbto_dist.errors import ProblemError
from sbto_dist.learning.controller.run import check_loop
from sbto_dist.learning.loop import Staff
from sbto_dist.learning.run import complete
from sbto_dist.learning.team import Team
from sbto_dist.plan.check import check
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.runs.config_files import parse_assignments, resolve
from sbto_dist.transcription.lifting import ParametricProblem


def run(arguments: Namespace) -> None:
    resolved = resolve(arguments.what, parse_assignments(arguments.set))
    config, problem = resolved.config, checked_problem(resolved)
    if isinstance(problem, ClosedLoop):
        print(*check_loop(problem, config), sep="\n")
        return
    if isinstance(problem, ParametricProblem):
        columns = ", ".join(problem.fields.columns)
        print(f"a family, whose queries have the columns {columns}. For its first query:")
        problem = problem.plain(problem.query)
    try:
        print(*check(problem, config.coordinates), sep="\n")
    except ProblemError as error:
        if not ladder_for(problem, config).keeps_archive:
            raise
        # It raises in turn if the search finds nothing either.
        complete(problem, replace(config, epochs=0, samples=1), Staff(Team()))
        print(f"the polish finds feasible plans, but the sampler's own guesses do not: {error}")
