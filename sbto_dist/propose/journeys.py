"""Guesses along paths, for a problem whose controls are the accelerations of its first states."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.problem import Problem
from sbto_dist.propose.guesses import goal_states
from sbto_dist.propose.particles import GLANCE, stride
from sbto_dist.propose.proposal import Blame, Prompt, Proposal
from sbto_dist.propose.two_trees import Space, connect, splines
from sbto_dist.transcription.plans import Plans

BATCH = 64
SHORTEST = 0.02
"""Of an arm's motions, in seconds."""


class Journey(NamedTuple):
    problem: Problem
    space: Space
    acceleration: np.ndarray
    start: np.ndarray
    goals: np.ndarray
    """The quickest to reach first."""
    usual: np.ndarray | None = None
    """The parameters of a plan, unless the duration is the only one."""
    known: tuple[np.ndarray, ...] = ()
    """Paths to begin with."""

    def least_time(self) -> float:
        """With no obstacles."""
        way, speed = np.abs(self.goals - self.start), self.space.speeds
        top = np.minimum(speed, np.sqrt(way * self.acceleration)) + 1e-300
        return float((way / top + top / self.acceleration).max(axis=1).min())

    def along(self, paths: list[np.ndarray]) -> Proposal:
        """At a pace that keeps the limits."""
        if not paths:
            return Proposal(None, Blame({}, {}, np.inf))
        problem, steps = self.problem, self.problem.horizon
        shapes = splines(self.space, paths, steps)
        durations = steps * shapes.least_step(self.space.speeds, self.acceleration)
        if self.usual is None:
            durations = np.clip(durations, 2 * SHORTEST, problem.own_bounds[1])
            parameters = durations[:, None]
        else:
            usual = np.tile(self.usual, (len(paths), 1))
            parameters = problem.stretched(usual, durations / problem.times(usual)[:, -1])
            durations = problem.times(parameters)[:, -1]
        return Proposal(Plans(*shapes.at_pace(durations / steps), parameters), Blame({}, {}, 0.0))


def lines(prompt: Prompt) -> Proposal:
    """And paths too, unless the quickest line is clear. One that is only a little in the way leads to the quickest
    motion of all."""
    journey: Journey = prompt.journey
    if journey.known:
        return journey.along([*journey.known])
    space, start, goals = journey.space, journey.start, journey.goals
    straight = np.stack([np.broadcast_to(start, goals.shape), goals], axis=1)
    clear = space.reached(straight[:, 0], goals) == 1
    found = [*straight[clear]] or [straight[0]]
    more = [] if clear[0] else connect(space, start, goals, space.settings.paths - len(found), prompt.rng)
    return journey.along(found + more)


def paths(prompt: Prompt) -> Proposal:
    if (journey := prompt.journey or journey_of(prompt)) is None:
        return Proposal(None)
    return journey.along(
        connect(journey.space, journey.start, journey.goals, journey.space.settings.paths, prompt.rng)
    )


def journey_of(prompt: Prompt) -> Journey | None:
    """None if no goal is clear. What the problem does not declare is taken from its survey."""
    shooting, span, scales = prompt.survey.probe.shooting, prompt.survey.span, prompt.survey.probe.scales
    declared, m, settings = shooting.problem.space, shooting.model.control_dim, prompt.settings.paths
    usual = np.clip(np.median(prompt.survey.probe.guesses.parameters, axis=0), span.low[m:], span.high[m:])
    start, clear = shooting.problem.x0[:m], _at_rest(prompt, usual)
    if not len(goals := _goals(prompt, clear)):
        return None
    if declared:
        space, acceleration = Space.of(declared, start, clear, settings), declared.acceleration
    else:
        reach = np.maximum(scales.states[:m], np.abs(goals - start).min(axis=0))
        low, high = np.minimum(start, goals.min(axis=0)) - reach, np.maximum(start, goals.max(axis=0)) + reach
        space = Space(clear, low, high, (high - low) / settings.checks, scales.states[m : 2 * m], settings)
        acceleration = np.maximum((span.high[:m] - span.low[:m]) / 2, 1e-300)
    goals = goals[np.argsort(space.duration(goals - start), kind="stable")[: settings.paths]]
    return Journey(shooting.problem, space, acceleration, start, goals, None if declared else usual)


def _at_rest(prompt: Prompt, parameters: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A point is clear if the problem's inequalities hold there at rest, so a user's further constraints count too."""
    model = prompt.survey.probe.shooting.model
    around = prompt.survey.probe.surroundings(parameters, 1.0, GLANCE)

    def clear(points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, model.control_dim)
        padded = flat[np.arange(len(flat) + -len(flat) % BATCH) % len(flat)].T
        last, zeros = np.full(padded.shape[1], model.horizon - 1), np.zeros_like(padded)
        rows = stride(model, around, last, 1, np.vstack([padded, zeros]), zeros, slab=BATCH).rows
        return (rows[:, : len(flat)] <= 1e-9).all(axis=0).reshape(points.shape[:-1])

    return clear


def _goals(prompt: Prompt, clear: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    shooting = prompt.survey.probe.shooting
    with suppress(ProblemError):
        declared = shooting.problem.space and shooting.problem.space.goals
        if declared and (usable := clear(goals := declared(prompt.rng))).any():
            return goals[usable]
    for count, width in prompt.settings.paths.goals:
        ends = goal_states(shooting, prompt.survey.span, count, prompt.rng, width)
        if (
            usable := clear(goals := np.unique(ends[:, : shooting.model.control_dim].round(6), axis=0))
        ).any():
            break
    return goals[usable]
