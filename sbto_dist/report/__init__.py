"""Pictures of a finished run, drawn from its folder."""

import base64
from typing import Any

from sbto_dist import settings
from sbto_dist.config import Config
from sbto_dist.control.closing import ClosedLoop
from sbto_dist.control.trials import trial_of
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.files import replacing
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.controller.run import Schooled
from sbto_dist.learning.controller.work import trial_episodes
from sbto_dist.physics.dynamics import MujocoDynamics
from sbto_dist.plan.nearest import nearest_optima
from sbto_dist.plan.result import Result
from sbto_dist.problem import Problem
from sbto_dist.report.controller import write_controller_report
from sbto_dist.report.page import render_page
from sbto_dist.report.picture import draw_result
from sbto_dist.report.scenery import scene_of
from sbto_dist.runs.folder import DELIVERED, RunFolder
from sbto_dist.runs.trial_files import TRIAL, write_trial
from sbto_dist.tasks import TASK_NAMES, get_task
from sbto_dist.transcription.lifting import ParametricProblem

LAST_TRIAL = 4
"""A controller's report is of so many times the episodes of a trial in training."""


def publish(folder: RunFolder, config: Config, subject: Any, outcome: Any) -> list[str]:
    """Write all that a finished run leaves besides its checkpoints. Returns the names of the files."""
    write = _write_controller if folder.kind() == "controller" else _write_plans
    return [*write(folder, config, subject, outcome), *write_report(folder, subject)]


def write_report(folder: RunFolder, subject: Any) -> list[str]:
    """Returns the names of the files that it wrote."""
    return (write_controller_report if folder.kind() == "controller" else _report_plans)(folder, subject)


def _write_controller(folder: RunFolder, config: Config, closed: ClosedLoop, outcome: Schooled) -> list[str]:
    count = min(LAST_TRIAL * trial_episodes(closed.plant), 200)
    write_trial(folder, trial := trial_of(outcome.controller, closed, count, None, config.seed))
    found = {"mean_cost": float(trial.costs.mean()), "failed": float(trial.failed.mean())}
    folder.finish(outcome.state, found, outcome.diagnostics)
    return [DELIVERED["controller"], TRIAL]


def _write_plans(folder: RunFolder, config: Config, problem: Problem, result: Result) -> list[str]:
    options, own = dict(config.task), {}
    if (name := options.pop("name", None)) in TASK_NAMES:
        task = get_task(name)
        try:
            built = settings.build(task.options, options, "task.")
            own = in_float64(task.files)(built, result, nearest_optima)
        except ProblemError as error:
            result.diagnostics["warnings"].append(f"the {name} task's own file was not written: {error}")
    for file, text in own.items():
        folder.write_text(file, text)
    folder.write_result(result)
    return [*[DELIVERED["planner"]] * bool(problem.query_dim), "samples.npz", *own]


def _report_plans(folder: RunFolder, problem: Problem | None) -> list[str]:
    result, summary, metrics = folder.result(), folder.summary(), folder.metrics()
    if result is None or summary is None:
        raise InputError(f"{folder.path} has no samples yet; finish the run with `sbto resume`")
    if isinstance(problem, ParametricProblem):
        problem = problem.plain(problem.fields.vector(result.diagnostics["query"]))
    own = result.parameters[result.best, : problem.parameter_dim if problem else 0]
    scene, film, filmed = scene_of(problem, own) if problem else None, "", []
    if problem and scene is None and isinstance(problem.dynamics, MujocoDynamics):
        from sbto_dist.report.film import Film, draw_strip
        from sbto_dist.report.motion import MOTION, write_keyframes

        model: Any = problem.dynamics.step.model
        qpos = result.states[result.best, :, : model.nq]
        times = problem.times(result.parameters)[result.best]
        figure = draw_strip(result, frames := Film(model, qpos, times), metrics)
        with replacing(folder.path / "gait.gif") as draft:
            frames.write_gif(draft)
            film = base64.b64encode(draft.read_bytes()).decode()
        with replacing(folder.path / MOTION) as draft:
            write_keyframes(draft, model, qpos, times)
        filmed = ["gait.gif", MOTION]
    else:
        figure = draw_result(result, scene)
    with replacing(folder.path / "trajectories.png") as draft:
        figure.savefig(draft, format="png", dpi=110)
    config = (folder.path / "config.yaml").read_text(encoding="utf-8")
    page = render_page(folder.path.name, result, scene, metrics, summary["seconds"], config, film)
    folder.write_text("report.html", page)
    return ["trajectories.png", *filmed, "report.html"]
