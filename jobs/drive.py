"""What training, resuming and sweeping share: get a team, run the loop, write the results."""

import shlex
from contextlib import ExitStack

import jax

from actors import cluster
from actors.address import require_ray_at
from jobs import signals
from jobs.terminal import Terminal, summarise, summarise_family
from sbto_dist.api import write_task_files
from sbto_dist.config import Config
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learn import loop
from sbto_dist.learn.family.team import local_team
from sbto_dist.learn.limits import check_memory
from sbto_dist.learn.team import Team
from sbto_dist.plan.result import Result
from sbto_dist.problem import Problem
from sbto_dist.runs.folder import PLANNER, RunFolder
from sbto_dist.runs.recipe import Recipe, build_problem
from sbto_dist.runs.recorder import FolderRecorder
from sbto_dist.runs.scalars import require_writer
from sbto_dist.transcription.model import build_model


def prepare_driver(workers: object, address: str | None) -> None:
    """Before any of a user's code runs. Where actors do the work, this process leaves the GPUs to them."""
    if workers != 0:
        require_ray_at(address)
        jax.config.update("jax_platforms", "cpu")


@in_float64
def checked_problem(recipe: Recipe, config: Config) -> Problem:
    """The checks that take no time come before Ray starts."""
    problem = build_problem(recipe)
    build_model(problem)
    check_memory(problem, config)
    if config.tensorboard:
        require_writer()
    return problem


def drive(config: Config, recipe: Recipe, folder: RunFolder, address: str | None, resume: bool) -> None:
    """Run to the end."""
    cluster.refuse_vanishing(folder.path)
    problem = checked_problem(recipe, config)
    with ExitStack() as stack:
        config = stack.enter_context(folder.open(config, recipe, resume))
        terminal = stack.enter_context(Terminal())
        team: Team = local_team(problem, config, FolderRecorder(folder, config), signals.shield)
        try:
            if config.cluster.workers != 0:
                terminal.phase("starting")
                cpus = config.cluster.workers or min(cluster.cores(), config.sampler.chunks)
                environment = stack.enter_context(cluster.connect(address, cpus, signals.shield))
                # Ray has put in its own handler for SIGTERM.
                signals.listen()
                from actors.team import RayTeam

                team = stack.enter_context(RayTeam(recipe, config, folder, environment, terminal.warn))
            result, timings = loop.run(team, config, terminal)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"Continue with: sbto resume {shlex.quote(str(folder.path))}") from None
        assert isinstance(result, Result)
        own = write_task_files(folder, config, result)
        folder.write_result(result, timings)
    from sbto_dist.report import write_report

    files = ["samples.npz", *own, *write_report(folder, problem)]
    if "query" in result.diagnostics:
        summarise_family(folder.metrics())
        files.insert(0, PLANNER)
    summarise(result)
    print(f"results are in {folder.path}: {', '.join(files)}")
