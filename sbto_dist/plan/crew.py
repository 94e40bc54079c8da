"""The SMC's batches, spread over an executor's workers."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from sbto_dist.journal import Journal
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.plan.executor import Executor, Workspace
from sbto_dist.plan.ladder import Ladder
from sbto_dist.sampler.chain import Crew
from sbto_dist.transcription.density import Calibration, Density
from sbto_dist.transcription.transcribe import density_of


class OnDensity(Workspace[Calibration]):
    """That of the real problem, with no relaxation."""

    @cached_property
    def density(self) -> Density:
        return density_of(self.ladder.subject, self.config.coordinates, self.setup, relaxed=False)

    @in_float64
    def apply(self, shared: tuple[Callable[..., Any], Any], task: Any) -> Any:
        return shared[0](self.density, shared[1], task)


class SpreadCrew(Crew):
    def __init__(self, ladder: Ladder, executor: Executor, journal: Journal, scales: Calibration) -> None:
        self._executor, self._workspace = executor, OnDensity(ladder, scales)
        super().__init__(self._workspace.density, journal)

    def each(
        self, function: Callable[[Density, Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> list[Any]:
        return self._executor.spread(self._workspace.apply, (function, shared), tasks)
