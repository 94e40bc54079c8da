"""A controller that plans again at every step."""

import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from sbto_dist import checks
from sbto_dist.control.controller import Controller
from sbto_dist.errors import InputError, ProblemError, seconds_argument
from sbto_dist.files import Location
from sbto_dist.lanes import shortcuts
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.plan.answering import Answering
from sbto_dist.plan.replanning import LONGEST_DELAY, Recollection, ReturnCode, ticked
from sbto_dist.plan.result import Result

WARNINGS = {
    ReturnCode.NO_PLAN: "a step found no plan, so the controller went on with the last one, or else with zero",
    ReturnCode.LATE: "the deadline came before a plan was finished, so the controller gave its best control so far",
    ReturnCode.RECOVERING: "a step began past a constraint, or too near one to stop, so its plan breaks it at first",
}


class PredictiveController(Controller):
    """The function that `start` gives has the `status` of its latest step: "converged", "feasible", "recovering",
    "late" or "no plan". Each of the last three gets a warning, the first time.

    Attributes:
        statuses: How many steps have had each, in all its episodes.
    """

    def __init__(
        self,
        answering: Answering,
        vector: Callable[[Any], np.ndarray],
        search: Callable[[np.ndarray], Result],
        query: Any,
        delay: Any,
        seconds: Any,
    ) -> None:
        if not callable(query):
            raise InputError(
                f"query must be a function from an observation to a query, not a {type(query).__name__}"
            )
        if answering.chooses_its_start:
            raise InputError(
                "a controller plans from where the plant is, so its problem can have no x0_bounds"
            )
        self._answering, self._search, self._query = answering, search, lambda seen: vector(query(seen))
        self._options = (
            np.int32(checks.whole("delay", delay, 0, LONGEST_DELAY)),
            np.float64(seconds_argument(seconds)),
        )
        self._blank = Recollection.blank(answering)
        self.control_dim, self.memory_dim = answering.control_dim, len(self._blank.flat(np))
        self.statuses: Counter[str] = Counter()
        # It is compiled now, and not at a step that a plant waits for.
        self._ticked(self._blank.flat(np), answering.problem.query)

    def start(self) -> Callable[[Any], np.ndarray]:
        """A function from an observation to a control within its bounds, to be called once a step."""
        return _Episode(self)

    def export(self, folder: Location, cpu: str = "native") -> Any:
        """Refused, as its query is Python's. `Planner.export` writes the same step for C."""
        raise InputError(
            "a controller that replans is exported with its planner: planner.export gives sbto_replan"
        )

    @in_float64
    def _ticked(self, memory: np.ndarray, query: np.ndarray) -> Any:
        with shortcuts.taken():
            return ticked(self._answering, self._answering.parameters, memory, query, *self._options)

    def _replanned(self, memory: np.ndarray, observation: Any) -> tuple[np.ndarray, np.ndarray, str]:
        """The first step of an episode may search, unless it has a deadline."""
        found = self._ticked(memory, query := self._query(observation))
        if found.code == ReturnCode.NO_PLAN and not (memory.any() or self._options[1]):
            with suppress(ProblemError):
                result = self._search(query)
                states, controls, parameters = (part[0] for part in result.solver_plan(result.best)[:3])
                known = self._blank._replace(
                    known=1.0, states=states, controls=controls, parameters=parameters
                )
                found = self._ticked(known.flat(np), query)
        if (code := ReturnCode(int(found.code))) == ReturnCode.BAD_QUERY:
            self._answering.problem.checked(query)
        status = code.name.lower().replace("_", " ")
        if code in WARNINGS and not self.statuses[status]:
            warnings.warn(f"{WARNINGS[code]}. Its `statuses` counts such steps", stacklevel=3)
        self.statuses[status] += 1
        return np.array(found.memory), np.array(found.control), status


class _Episode:
    def __init__(self, controller: PredictiveController) -> None:
        self._controller, self._memory, self.status = controller, np.zeros(controller.memory_dim), ""

    def __call__(self, observation: Any) -> np.ndarray:
        self._memory, control, self.status = self._controller._replanned(self._memory, observation)
        return control
