"""Guesses along paths, for a problem whose controls are the accelerations of its first states, or their jerks."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.problem import Problem
from sbto_dist.problem.space import ConfigurationSpace, StepGrid, Stops
from sbto_dist.propose.guesses import goal_states
from sbto_dist.propose.particles import GLANCE, stride
from sbto_dist.propose.proposal import Blame, Prompt, Proposal
from sbto_dist.propose.splines import Legs, corners_on, least_durations, plans_of
from sbto_dist.propose.two_trees import Space, along, connect
from sbto_dist.transcription.plans import Plans

BATCH = 64
SHORTEST = 0.02
"""Of an arm's motions, in seconds."""


class Journey(NamedTuple):
    problem: Problem
    space: Space
    declared: ConfigurationSpace
    x0: np.ndarray
    stops: Stops
    least_time: float
    """With no obstacles."""
    usual: np.ndarray | None = None
    """The parameters of a plan, unless they are those of the grid."""
    known: tuple[np.ndarray, ...] = ()
    """Paths to begin with, by their points at each step."""

    @property
    def start(self) -> np.ndarray:
        return self.x0.ravel()[: len(self.declared.speed)]

    def searched(self, between: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]) -> list[Legs]:
        """From paths `between` a point and some goals, for each leg that has none."""
        goals, via, first, lasts = self.stops
        starts, found = [self.start if first is None else first[-1], *via], []
        for start, ends in zip(starts, [*(each[None] for each in via), goals], strict=True):
            if not (own := between(start, ends)):
                return []
            found.append(own)
        motions = [[each[i % len(each)] for each in found] for i in range(max(map(len, found)))]
        for legs in motions:
            legs[:0] = [] if first is None else [first]
            legs += [] if lasts is None else [lasts[np.abs(goals - legs[-1][-1]).sum(axis=1).argmin()]]
        return [*motions]

    def along(self, motions: list[Legs]) -> Proposal:
        """At a pace that keeps the limits."""
        if not motions:
            return Proposal(None, Blame({}, {}, np.inf))
        problem, grid = self.problem, self.declared.grid
        corners = np.array([corners_on(self.space, self.declared, self._in_legs(each)) for each in motions])
        durations = least_durations(self.declared, corners)
        if self.usual is None:
            least = 2 * SHORTEST * np.sum(grid.shares > 0, axis=0) / max(grid.legs)
            parameters = durations = np.clip(durations, least, problem.own_bounds[1])
        else:
            usual = np.tile(self.usual, (len(motions), 1))
            parameters = problem.stretched(usual, durations[:, 0] / problem.times(usual)[:, -1])
            durations = problem.times(parameters)[:, -1:]
        return Proposal(Plans(*plans_of(corners, durations @ grid.shares.T), parameters), Blame({}, {}, 0.0))

    def cut(self, points: np.ndarray) -> Legs:
        """A path by its point at each step."""
        ends = self.declared.grid.ends
        return [points[first : last + 1] for first, last in zip([0, *ends], ends, strict=False)]

    def _in_legs(self, legs: Legs) -> Legs:
        """A family's stops are not known, so its one path is shared out."""
        if len(legs) == len(self.declared.grid.legs):
            return legs
        return self.cut(along(self.space, np.vstack(legs), np.linspace(0, 1, self.problem.horizon + 1)))


def least_time(declared: ConfigurationSpace, x0: np.ndarray, stops: Stops) -> float:
    """To the nearest of the goals, with no obstacles. A joint that turns back is taken to go on."""
    (start, speeds, *_), (goals, via, first, lasts) = x0.reshape(-1, len(declared.speed)), stops
    passed = np.array([start, *([] if first is None else first[-1:]), *via])
    ways = goals - passed[-1]
    if len(passed) > 1 or lasts is not None:
        ways = np.abs(ways) + np.abs(np.diff(passed, axis=0)).sum(axis=0)
        ways, speeds = ways + (0 if lasts is None else np.abs(lasts[:, -1] - goals)), np.abs(speeds)
    return float(declared.least_time(ways, speeds).min())


def one_path(prompt: Prompt) -> Proposal:
    """The first that the trees find, unless the quickest line is clear. Mostly it leads to the quickest motion."""
    journey: Journey = prompt.journey
    space = journey.space._replace(settings=journey.space.settings.hasty())

    def between(start: np.ndarray, goals: np.ndarray) -> list[np.ndarray]:
        clear = space.passable(start[None], goals[:1])[0]
        return [np.array([start, goals[0]])] if clear else connect(space, start, goals, 1, prompt.rng)

    return journey.along([*map(journey.cut, journey.known)] or journey.searched(between))


def lines(prompt: Prompt) -> Proposal:
    """And paths too, unless the quickest line is clear. One that is only a little in the way leads to the quickest
    motion of all."""
    journey: Journey = prompt.journey
    space = journey.space

    def between(start: np.ndarray, goals: np.ndarray) -> list[np.ndarray]:
        straight = np.stack([np.broadcast_to(start, goals.shape), goals], axis=1)
        clear = space.reached(straight[:, 0], goals) == 1
        found = [*straight[clear]] or [straight[0]]
        more = [] if clear[0] else connect(space, start, goals, space.settings.paths - len(found), prompt.rng)
        return more + found

    return journey.along(journey.searched(between))


def paths(prompt: Prompt) -> Proposal:
    if (journey := prompt.journey or journey_of(prompt)) is None:
        return Proposal(None)
    count = journey.space.settings.paths
    return journey.along(journey.searched(partial(connect, journey.space, count=count, rng=prompt.rng)))


def journey_of(prompt: Prompt) -> Journey | None:
    """None if no goal is clear. What the problem does not declare is taken from its survey."""
    shooting, span, scales = prompt.survey.probe.shooting, prompt.survey.span, prompt.survey.probe.scales
    problem, m, settings = shooting.problem, shooting.model.control_dim, prompt.settings.paths
    usual = np.clip(np.median(prompt.survey.probe.guesses.parameters, axis=0), span.low[m:], span.high[m:])
    start, clear = problem.x0[:m], _at_rest(prompt, usual)
    if not len(goals := (stops := _stops(prompt, clear)).goals):
        return None
    if declared := problem.space:
        space = Space.of(declared, start, clear, settings)
    else:
        reach = np.maximum(scales.states[:m], np.abs(goals - start).min(axis=0))
        low, high = np.minimum(start, goals.min(axis=0)) - reach, np.maximum(start, goals.max(axis=0)) + reach
        space = Space(clear, low, high, (high - low) / settings.checks, scales.states[m : 2 * m], settings)
        acceleration = np.maximum((span.high[:m] - span.low[:m]) / 2, 1e-300)
        declared = ConfigurationSpace(
            low, high, space.speeds, acceleration, low == high, grid=StepGrid((problem.horizon,))
        )
    stops = stops.only(np.argsort(space.duration(goals - start), kind="stable")[: settings.paths])
    least = least_time(declared, problem.x0, stops)
    return Journey(problem, space, declared, problem.x0, stops, least, None if problem.space else usual)


def _at_rest(prompt: Prompt, parameters: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A point is clear if the problem's inequalities hold there at rest, so a user's further constraints count too."""
    model, declared = prompt.survey.probe.shooting.model, prompt.survey.probe.shooting.problem.space
    step = declared.grid.middle if declared else model.horizon - 1
    around = prompt.survey.probe.surroundings(parameters, 1.0, GLANCE)

    def clear(points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, model.control_dim)
        padded = flat[np.arange(len(flat) + -len(flat) % BATCH) % len(flat)].T
        states = np.pad(padded, ((0, model.state_dim - len(padded)), (0, 0)))
        rows = stride(model, around, np.full(padded.shape[1], step), 1, states, 0 * padded, slab=BATCH).rows
        return (rows[:, : len(flat)] <= 1e-9).all(axis=0).reshape(points.shape[:-1])

    return clear


def _stops(prompt: Prompt, clear: Callable[[np.ndarray], np.ndarray]) -> Stops:
    shooting = prompt.survey.probe.shooting
    with suppress(ProblemError):
        declared = shooting.problem.space and shooting.problem.space.stops
        if declared and (usable := clear((stops := declared(prompt.rng)).goals)).any():
            return stops.only(usable)
    for count, width in prompt.settings.paths.goals:
        ends = goal_states(shooting, prompt.survey.span, count, prompt.rng, width)
        if (
            usable := clear(goals := np.unique(ends[:, : shooting.model.control_dim].round(6), axis=0))
        ).any():
            break
    return Stops(goals[usable])
