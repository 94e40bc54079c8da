"""What a process has of a run."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from sbto_dist.config import Config
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.plan.ladder import Ladder
from sbto_dist.problem.integrators import Integrator
from sbto_dist.transcription.continuous import with_integrator


class Site:
    """Workspaces build themselves from it. Each part is made when first asked for."""

    def __init__(self, build: Callable[[], Any], config: Config) -> None:
        self._build, self.config, self._ladders = build, config, dict[Integrator | None, Ladder]()

    @cached_property
    def subject(self) -> Any:
        return self._build()

    def ladder(self, integrator: Integrator | None) -> Ladder:
        if integrator not in self._ladders:
            self._ladders[integrator] = ladder_for(with_integrator(self.subject, integrator), self.config)
        return self._ladders[integrator]
