"""A controller's whole run: what is measured first, and then training."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

from sbto_dist.config import Config
from sbto_dist.control.closing import ClosedLoop
from sbto_dist.control.controller import LearnedController
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.controller.learner import ControllerLearner
from sbto_dist.learning.controller.population import PopulationLearner
from sbto_dist.learning.controller.setup import measured
from sbto_dist.learning.controller.state import ControlState, PopulationState
from sbto_dist.learning.loop import Staff, train
from sbto_dist.learning.trainer import Saved
from sbto_dist.plan.executor import Budget
from sbto_dist.plan.site import Site

FEW_EPOCHS = 50
SEARCH_ENDS, SCHEDULE_ENDS = 0.25, 0.97
"""Shares of a budget of seconds. The last trial comes after the schedule."""


class Schooled(NamedTuple):
    controller: LearnedController
    state: Saved
    diagnostics: dict[str, Any]


def train_controller(closed: ClosedLoop, config: Config, staff: Staff, budget: Budget) -> Schooled:
    """A run that is resumed gets the share of its `seconds` that its schedule has left."""
    warnings = []

    def warn(message: str) -> None:
        warnings.append(message)
        staff.progress.warn(message)

    if closed.why_slow:
        warn(closed.why_slow)
    kinds: Any = (ControllerLearner, ControlState), (PopulationLearner, PopulationState)
    learner_kind, state_kind = kinds[config.control.population > 1]
    state = state_kind.of(saved) if (saved := staff.restored()) else None
    setup = state.setup if state else measured(closed, config, lambda: budget.spent(SEARCH_ENDS), warn)
    deadline, left = None, max(1 - state.done, 0.0) if state else 1.0
    if config.seconds is not None:
        deadline = time.time() + SCHEDULE_ENDS * left * config.seconds - budget.elapsed() * (not state)
    learner = learner_kind(setup, deadline, Site(lambda: closed, config))
    state = train(staff, learner, state or learner.first(), lambda: False)
    if config.seconds is not None and state.trained < min(FEW_EPOCHS, config.epochs):
        warn(f"the {config.seconds:g} seconds left time for only {state.trained} epochs, after compiling")
    diagnostics: dict[str, Any] = {
        "epochs": state.trained,
        "kept": state.best and state.best.epoch,
        "warnings": warnings,
    }
    diagnostics |= {
        "plans": len(setup.guides.places) if setup.guides else 0,
        "seconds": {"training": budget.elapsed()},
    }
    return Schooled(LearnedController(setup.recall, state.policy), state.saved(), diagnostics)


@in_float64
def check_loop(closed: ClosedLoop, config: Config) -> list[str]:
    """What can be said of it with no search and no training. Raises `ProblemError` as training would."""
    setup = measured(closed, replace(config, control=replace(config.control, plans=0)), lambda: False, print)
    plant, (seen, controls, past, _) = closed.plant, setup.recall
    states = len(closed.problem.x0)
    kind = "an endless loop, in episodes of about" if plant.endless else "a loop of"
    return [
        f"{kind} {plant.horizon} steps, with {states} states, {seen} observations and {controls} controls",
        "the observation leaves something hidden"
        if setup.hidden.any()
        else "the observation tells all that matters",
        f"the controller remembers {setup.recall.size - 1} numbers"
        if past
        else "the controller needs no memory",
        *(f"{block.label} is priced, and not guaranteed" for block in plant.blocks),
        closed.why_slow
        or f"it trains with {'both adjoints' if setup.has_adjoint else 'the score-function adjoint'}",
    ]
