"""`sbto export`: a family's planner, or a loop's controller, as an object file and a header, for C."""

from argparse import Namespace

from jobs.drive import controller_of, prepare_driver
from jobs.terminal import Terminal
from sbto_dist.errors import InputError
from sbto_dist.learning.family.state import planner_parts
from sbto_dist.planner import Planner
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import build_problem
from sbto_dist.transcription.lifting import ParametricProblem


def run(arguments: Namespace) -> None:
    prepare_driver(0, None)
    folder = RunFolder(arguments.folder)
    config = folder.config()
    if folder.kind() == "controller":
        print(controller_of(folder).export(arguments.out, cpu=arguments.cpu))
        return
    if not isinstance(problem := build_problem(folder.recipe(config)), ParametricProblem):
        raise InputError(
            f"{folder.path} holds a run of one problem, and only a family's planner or a controller can be exported"
        )
    with Terminal() as terminal:
        planner = Planner(problem, config, *planner_parts(folder.delivered_state(terminal.warn)))
        terminal.phase("compiling")
        exported = planner.export(arguments.out, cpu=arguments.cpu)
    print(exported)
