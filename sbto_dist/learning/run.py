"""The kinds of training, by what they are of."""

from typing import Any

from sbto_dist.config import Config
from sbto_dist.control.closing import ClosedLoop
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.controller.run import train_controller
from sbto_dist.learning.family.run import train_family
from sbto_dist.learning.limits import check_memory
from sbto_dist.learning.loop import Staff
from sbto_dist.learning.solving import solve_problem
from sbto_dist.notices import doing
from sbto_dist.plan.executor import Budget
from sbto_dist.transcription.lifting import ParametricProblem

RUNS: dict[type, Any] = {ClosedLoop: train_controller, ParametricProblem: train_family}


@in_float64
@doing("optimising")
def complete(subject: Any, config: Config, staff: Staff, began: float | None = None, **given: Any) -> Any:
    """From the latest checkpoint, if there is one. Its seconds count from when it `began`, by `time.monotonic`."""
    check_memory(subject, config)
    return RUNS.get(type(subject), solve_problem)(
        subject, config, staff, Budget(config.seconds, began), **given
    )
