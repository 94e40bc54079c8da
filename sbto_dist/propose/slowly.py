"""Guesses by two trees, for any problem whose controls are the accelerations of its first states.

A point is clear if the problem's own inequalities hold there at rest, so a user's further constraints count too.
"""

import numpy as np

from sbto_dist.propose.convexity import ConvexityProbe
from sbto_dist.propose.guesses import goal_states
from sbto_dist.propose.particles import stride
from sbto_dist.propose.tree import SIGHT, Blame, Expansion
from sbto_dist.propose.two_trees import Space, connect, splines
from sbto_dist.transcription.plans import Plans

PATHS = 4
GOALS = ((32, 1.0), (128, 2.0), (512, 3.0))
"""How many states at the goal are drawn, and how widely, until one is clear."""
CHECKS = 80
"""Of an edge that crosses the whole space in one coordinate."""
BATCH = 64


def follow(probe: ConvexityProbe, rng: np.random.Generator) -> Expansion:
    problem, model, span = probe.shooting.problem, probe.shooting.model, probe.span
    m, usual = model.control_dim, np.median(probe.guesses.parameters, axis=0)
    parameters = np.clip(usual, span.low[m:], span.high[m:])
    around = probe.surroundings(parameters, 1.0)._replace(sight=np.float64(SIGHT))

    def clear(points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, m)
        padded = flat[np.arange(len(flat) + -len(flat) % BATCH) % len(flat)].T
        last, zeros = np.full(padded.shape[1], model.horizon - 1), np.zeros_like(padded)
        rows = stride(model, around, last, 1, np.vstack([padded, zeros]), zeros, slab=BATCH).rows
        return (rows[:, : len(flat)] <= 1e-9).all(axis=0).reshape(points.shape[:-1])

    start, speeds, paths = problem.x0[:m], probe.scales.states[m : 2 * m], []
    for count, width in GOALS:
        goals = np.unique(goal_states(probe.shooting, span, count, rng, width)[:, :m].round(6), axis=0)
        if len(goals := goals[clear(goals)]):
            reach = np.maximum(probe.scales.states[:m], np.abs(goals - start).min(axis=0))
            low = np.minimum(start, goals.min(axis=0)) - reach
            high = np.maximum(start, goals.max(axis=0)) + reach
            space = Space(clear, low, high, (high - low) / CHECKS, speeds)
            goals = goals[np.argsort(space.duration(goals - start))[:PATHS]]
            paths = connect(space, start, goals, PATHS, rng)
            break
    if not paths:
        return Expansion(None, Blame({}, {}, np.inf))
    shapes = splines(space, paths, model.horizon)
    step = problem.times(parameters[None])[0, -1] / model.horizon
    needed = shapes.least_step(speeds, np.maximum((span.high[:m] - span.low[:m]) / 2, 1e-300))
    timed = problem.stretched(np.tile(parameters, (len(paths), 1)), needed / step)
    guesses = Plans(*shapes.at_pace(problem.times(timed)[:, -1] / model.horizon), timed)
    return Expansion(guesses, Blame({}, {}, 0.0))
