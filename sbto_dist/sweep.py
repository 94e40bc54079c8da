"""One run of a sweep, from start to finish in the calling process."""

from typing import NamedTuple

from sbto_dist.api import write_task_files
from sbto_dist.config import Config
from sbto_dist.errors import InputError, RunError
from sbto_dist.learn import loop
from sbto_dist.learn.family.team import local_team
from sbto_dist.plan.result import Result
from sbto_dist.report import write_report
from sbto_dist.report.sweep_table import Row
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe, build_problem
from sbto_dist.runs.recorder import FolderRecorder


class Member(NamedTuple):
    config: Config
    recipe: Recipe
    sweep: RunFolder
    """The folder of the whole sweep, which its driver holds."""

    @property
    def folder(self) -> RunFolder:
        return RunFolder(self.sweep.path / f"T{self.config.task['horizon']}-seed{self.config.seed}")

    def failure(self, reason: object) -> Row:
        return Row(self.config.task["horizon"], self.config.seed, f"failed: {reason}")

    def run(self) -> Row:
        """Start, continue or pass over the run, as its folder requires. A failure is a row too."""
        folder = self.folder
        try:
            self.sweep.confirm_visible()
            if folder.is_finished(self.config, self.recipe):
                return Row.of(folder)
            problem = build_problem(self.recipe)
            with folder.open(self.config, self.recipe, resume=True) as config:
                result, timings = loop.run(
                    local_team(problem, config, FolderRecorder(folder, config)), config
                )
                assert isinstance(result, Result)
                write_task_files(folder, config, result)
                folder.write_result(result, timings)
            write_report(folder, problem)
        except (InputError, RunError) as error:
            return self.failure(error)
        return Row.of(folder)
