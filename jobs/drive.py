"""What the commands share: get a team, do the run, write the results."""

import shlex
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import jax

from actors import cluster
from actors.address import require_ray_at
from jobs import signals
from jobs.terminal import Terminal, summarise_run
from sbto_dist.config import Config
from sbto_dist.control.controller import Controller, LearnedController
from sbto_dist.errors import InputError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.controller.state import controller_parts
from sbto_dist.learning.limits import check_memory
from sbto_dist.learning.loop import Staff
from sbto_dist.learning.run import complete
from sbto_dist.learning.team import Team, team_here
from sbto_dist.problem import Problem
from sbto_dist.runs.config_files import Resolved
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe, build_frozen, kind_of
from sbto_dist.runs.recorder import FolderRecorder, require_tensorboard
from sbto_dist.settings import cores
from sbto_dist.tasks.task import NOUNS
from sbto_dist.transcription.model import build_model


def prepare_driver(workers: object, address: str | None) -> None:
    """Before any of a user's code runs. Where actors do the work, this process leaves the GPUs to them."""
    if workers != 0:
        require_ray_at(address)
        jax.config.update("jax_platforms", "cpu")


@in_float64
def checked_problem(resolved: Resolved) -> Any:
    """The checks that take no time come before Ray starts."""
    problem = build_frozen(resolved.recipe, resolved.subject)
    build_model(problem if isinstance(problem, Problem) else problem.problem)
    check_memory(problem, resolved.config)
    require_tensorboard(resolved.config)
    return problem


@contextmanager
def connected(address: str | None, cpus: int, config: Config, terminal: Terminal) -> Iterator[dict[str, str]]:
    with cluster.connect(address, cpus, signals.shield, config.cluster.timeout, terminal.warn) as environment:
        # Ray has put in its own handler for SIGTERM.
        signals.listen()
        yield environment


@contextmanager
def team_for(
    subject: Any, recipe: Recipe, config: Config, address: str | None, terminal: Terminal
) -> Iterator[Team]:
    # A controller's epoch takes some hundredths of a second, so on one machine threads are quicker than Ray.
    # But members of a population would wait for each other's Python.
    unasked = config.cluster.workers is None and not (
        address or cluster.in_job() or config.control.population > 1
    )
    if config.cluster.workers == 0 or (unasked and kind_of(subject) == "controller"):
        yield team_here(subject, signals.shield)
        return
    terminal.phase("starting")
    cpus = config.cluster.workers or min(cores(), config.breadth)
    with connected(address, cpus, config, terminal) as environment:
        from actors.team import RayTeam

        with closing(RayTeam(recipe, config, environment, terminal.warn)) as team:
            yield team


def drive(resolved: Resolved, folder: RunFolder, address: str | None, resume: bool) -> None:
    """Run to the end."""
    cluster.refuse_vanishing(folder.path)
    problem = checked_problem(resolved)
    with folder.open(kind_of(problem), resolved.config, resolved.recipe, resume) as config:
        try:
            with (
                Terminal() as terminal,
                team_for(problem, resolved.recipe, config, address, terminal) as team,
            ):
                result = complete(problem, config, Staff(team, FolderRecorder(folder, config), terminal))
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"Continue with: sbto resume {shlex.quote(str(folder.path))}") from None
        from sbto_dist.report import publish

        files = publish(folder, config, problem, result)
    summarise_run(folder, problem, result)
    print(f"results are in {folder.path}: {', '.join(files)}")


def controller_of(folder: RunFolder) -> Controller:
    if (kind := folder.kind()) != "controller":
        raise InputError(f"{folder.path} holds a run of {NOUNS[kind]}, and only a loop's has a controller")
    with Terminal() as terminal:
        return LearnedController(*controller_parts(folder.delivered_state(terminal.warn)))
