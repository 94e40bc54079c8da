"""Pictures of a finished run, drawn from its folder."""

import base64
from typing import Any

from sbto_dist.errors import InputError
from sbto_dist.physics.dynamics import MujocoDynamics
from sbto_dist.problem import Problem
from sbto_dist.report.page import render_page
from sbto_dist.report.picture import draw_result
from sbto_dist.runs.export import replacing
from sbto_dist.runs.folder import RunFolder
from sbto_dist.transcription.lifting import Lifted


def write_report(folder: RunFolder, problem: Problem | None) -> list[str]:
    """Returns the names of the files that it wrote."""
    result, summary, metrics = folder.result(), folder.summary(), folder.metrics()
    if result is None or summary is None:
        raise InputError(f"{folder.path} has no samples yet; finish the run with `sbto resume`")
    if isinstance(problem, Lifted):
        problem = problem.plain(problem.fields.vector(result.diagnostics["query"]))
    scene, film = problem.scene if problem else None, ""
    if problem and scene is None and isinstance(problem.dynamics, MujocoDynamics):
        from sbto_dist.report import gait

        step: Any = problem.dynamics.step
        dt = step.model.opt.timestep * problem.dynamics.count
        figure = gait.draw_gait(result, step.model, dt, metrics)
        with replacing(folder.path / "gait.gif") as draft:
            gait.write_gif(draft, result, step.model, dt)
            film = base64.b64encode(draft.read_bytes()).decode()
    else:
        figure = draw_result(result, scene)
    with replacing(folder.path / "trajectories.png") as draft:
        figure.savefig(draft, format="png", dpi=110)
    config = (folder.path / "config.yaml").read_text(encoding="utf-8")
    folder.write_text(
        "report.html", render_page(folder.path.name, result, scene, metrics, summary["seconds"], config, film)
    )
    return ["trajectories.png", *["gait.gif"] * bool(film), "report.html"]
