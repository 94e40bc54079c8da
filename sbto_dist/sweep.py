"""One run of a sweep, from start to finish in the calling process."""

from typing import NamedTuple

from sbto_dist.config import Config
from sbto_dist.errors import InputError, RunError
from sbto_dist.learning.loop import Staff
from sbto_dist.learning.run import complete
from sbto_dist.learning.team import Team
from sbto_dist.report import publish
from sbto_dist.report.sweep_table import SweepRow
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe, build_problem, kind_of
from sbto_dist.runs.recorder import FolderRecorder


class Member(NamedTuple):
    name: str
    config: Config
    recipe: Recipe
    sweep: RunFolder
    """The folder of the whole sweep, which its driver holds."""

    def failure(self, reason: object) -> SweepRow:
        return SweepRow(self.config.task["horizon"], self.config.seed, f"failed: {reason}")

    def run(self) -> SweepRow:
        """Start, continue or pass over the run, as its folder requires. A failure is a row too."""
        folder = RunFolder(self.sweep.path / self.name)
        try:
            self.sweep.confirm_visible()
            if not folder.is_finished(self.config, self.recipe):
                problem = build_problem(self.recipe)
                with folder.open(kind_of(problem), self.config, self.recipe, resume=True) as config:
                    result = complete(problem, config, Staff(Team(), FolderRecorder(folder, config)))
                    publish(folder, config, problem, result)
        except (InputError, RunError) as error:
            return self.failure(error)
        return SweepRow.of(folder)
