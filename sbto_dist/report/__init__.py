"""Pictures of a finished run, drawn from its folder."""

from sbto_dist.errors import InputError
from sbto_dist.problem import Problem
from sbto_dist.report.picture import draw_result
from sbto_dist.training.export import replacing
from sbto_dist.training.folder import RunFolder


def write_report(folder: RunFolder, problem: Problem | None) -> list[str]:
    """Returns the names of the files that it wrote."""
    result = folder.result()
    if result is None:
        raise InputError(f"{folder.path} has no samples yet; finish the run with `sbto resume`")
    with replacing(folder.path / "trajectories.png") as draft:
        draw_result(result, problem and problem.scene).savefig(draft, format="png", dpi=110)
    return ["trajectories.png"]
