"""Grouping trajectories into routes.

Two trajectories share a route if one can be slid onto the other with nothing in the way: no inequality between them,
no ridge in the running cost, no gross breach of the dynamics, and no gap in the goal between their ends. Their steps
are paired by dynamic time warping, so that taking the same way at another pace is one route.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.problem import Problem
from sbto_dist.problem.validation import call
from sbto_dist.transcription.model import Model

MOST_ROUTES = 32
MOST_POINTS = 64
BLENDS = (0.25, 0.5, 0.75)
BREACH = 0.2
"""The share of a trajectory's own motion by which a blend may miss the dynamics."""
SAME_PLAN = 0.05
"""In the spread of each state."""
STEADY = 0.02
"""The least spread of what does not change along a plan, in its own size. So copies' durations agree to 0.1%."""
BATCH, PAIRS = 16, 8
"""The second is of those that one compiled call compares. There are seldom more."""
ACROSS = 0.9
"""If this share of the way between two ends leads out of the goal's equalities, they are at different solutions. On a
circle, that takes over a third of a turn."""


def clear_of_obstacles(problem: Problem, states: np.ndarray) -> np.ndarray:
    """Obstacles that are only a cost are known to the scene alone. A way through one is no route."""
    clear = problem.scene and problem.scene.clear
    states = problem.embedding.stated_states(states) if problem.embedding else states
    return np.asarray(clear(states), bool) if clear else np.ones(len(states), bool)


def find_routes(
    model: Model,
    states: np.ndarray,
    controls: np.ndarray,
    costs: np.ndarray,
    temperature: float,
    warp: bool = True,
) -> np.ndarray:
    """A label for each of these feasible trajectories, in order of each route's best cost.

    The states are followed by their parameters. Without `warp`, steps are paired by their number, which is quicker.
    """
    if len(costs) <= 1:
        return np.zeros(len(costs), int)
    distinct, places = np.unique(originals(states, costs), return_inverse=True)
    if len(distinct) == 1:
        return places
    comparison = _Comparison(model, states, controls, costs, temperature)
    labels, leaders = np.full(len(costs), -1), list[int]()
    while len(left := distinct[labels[distinct] < 0]) and len(leaders) < MOST_ROUTES:
        leaders.append(left[np.argmin(costs[left])])
        labels[left[comparison.same_route(leaders[-1], left, warp)]] = len(leaders) - 1
    for index in left:
        offsets = comparison.paths[leaders] - comparison.paths[index]
        labels[index] = np.argmin(np.sum(offsets**2, axis=(1, 2)))
    return labels[distinct][places]


def route_leaders(
    model: Model, states: np.ndarray, controls: np.ndarray, costs: np.ndarray, temperature: float, known: int
) -> np.ndarray:
    """The cheapest trajectory of each route, cheapest first. The first `known` are each on a route of their own,
    and give way only to a cheaper one on that route."""
    leaders, distinct = np.arange(known), np.unique(originals(states, costs))
    left = np.array(sorted(distinct[distinct >= known], key=costs.__getitem__), int)
    if not len(left) or (len(distinct) == 1 and known <= 1):
        return left if len(left) else leaders
    comparison = _Comparison(model, states, controls, costs, temperature)
    while len(left) and (len(leaders) < MOST_ROUTES or costs[left[0]] < costs[leaders].max()):
        new, left = left[0], left[1:]
        same = comparison.same_route(new, leaders)
        if np.all(costs[leaders[same]] > costs[new]):
            leaders = np.append(leaders[~same], new)
            leaders = leaders[np.argsort(costs[leaders], kind="stable")][:MOST_ROUTES]
        elif len(left) > BATCH:
            # Many more may be on that route, and a batch of comparisons costs about as much as one.
            left = left[~comparison.same_route(min(leaders[same], key=costs.__getitem__), left)]
    return leaders


def compile_comparison(model: Model, states: np.ndarray, controls: np.ndarray) -> None:
    """From one plan, so that no later query waits for it."""
    comparison = _Comparison(
        model, np.stack([states, 2 * states + 1]), np.stack([controls] * 2), np.ones(2), 1.0
    )
    comparison.same_route(0, np.ones(1, int), False)
    comparison.other_goal(0, np.ones(1, int))


def _spread(states: np.ndarray) -> np.ndarray:
    """Among copies, that of a parameter is only noise, so it has a floor."""
    columns = np.ascontiguousarray(states.reshape(-1, states.shape[2]).T)
    sizes, steady = np.abs(columns).max(axis=1), (states[:, 0] == states[:, -1]).all(axis=0)
    steady[steady] = (states[:, :1, steady] == states[:, :, steady]).all(axis=(0, 1))
    return np.maximum(columns.std(axis=1), STEADY * sizes * steady) + 1e-12 * sizes.max() + 1e-300


def originals(states: np.ndarray, costs: np.ndarray, within: float = SAME_PLAN) -> np.ndarray:
    """For each path, the cheapest one that it is a copy of. Polished plans are mostly copies of a few, and the
    search ends once it keeps finding none."""
    paths = states / _spread(states)
    originals, left, alone = np.arange(len(costs)), np.argsort(costs, kind="stable"), 0
    while len(left) and alone < 8:
        same = np.abs(paths[left] - paths[left[0]]).max(axis=(1, 2)) <= within
        originals[left[same]] = left[0]
        left, alone = left[~same], 0 if same.sum() > 1 else alone + 1
    return originals


class _Comparison:
    def __init__(
        self, model: Model, states: np.ndarray, controls: np.ndarray, costs: np.ndarray, temperature: float
    ) -> None:
        times = np.broadcast_to(np.arange(model.horizon)[:, None], (*controls.shape[:2], 1))
        steps = np.concatenate([states[:, :-1], controls, times, states[:, 1:]], axis=2)
        kept = np.unique(np.linspace(0, model.horizon - 1, MOST_POINTS).round().astype(int))
        self._ends, self._spread = states[:, -1], _spread(states)
        self._model, self._steps, self.paths = model, steps[:, kept], states[:, kept] / self._spread
        self._ridge = max(min(10 * temperature, abs(float(np.median(costs))) / 2), 1e-9)

    def same_route(self, leader: int, candidates: np.ndarray, warp: bool = True) -> np.ndarray:
        steps, paths = self._steps, self.paths
        same = np.abs(paths[candidates] - paths[leader]).max(axis=(1, 2)) <= SAME_PLAN
        unknown = np.flatnonzero(~same)
        for first in range(0, len(unknown), PAIRS):
            places = unknown[first : first + PAIRS]
            mine = theirs = np.tile(np.arange(paths.shape[1]), (len(places), 1))
            if warp:
                mine, theirs = _warp(paths[leader], paths[candidates[places]])
            batch = np.minimum(np.arange(PAIRS), len(places) - 1)
            others = candidates[places[batch]]
            warped = (steps[leader][mine[batch]], steps[others[:, None], theirs[batch]])
            timed = (steps[leader][None].repeat(PAIRS, 0), steps[others])
            same[places] = ~np.asarray(_apart(self._model, warped, timed, self._ridge))[: len(places)]
        same[same] = ~self.other_goal(leader, candidates[same])
        return same

    def other_goal(self, leader: int, candidates: np.ndarray) -> np.ndarray:
        """Which end at another solution of the terminal equalities, or beyond a gap in the terminal inequalities."""
        model, ends, apart = self._model, self._ends, np.zeros(len(candidates), bool)
        ways = (ends[candidates] - ends[leader]) / self._spread
        if not (model.terminal and len(far := np.flatnonzero(np.abs(ways).max(axis=1) > SAME_PLAN))):
            return apart
        slopes, blocked = in_batches(
            partial(_between_ends, model, ends[leader]), ends[candidates[far]], BATCH
        )
        slopes = np.nan_to_num(slopes[0], posinf=0, neginf=0) * self._spread
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        ways = ways[far] * slopes.any(axis=0)
        across = np.linalg.norm(ways @ np.linalg.pinv(slopes, 1e-6) @ slopes, axis=1)
        apart[far] = blocked | (across > np.maximum(ACROSS * np.linalg.norm(ways, axis=1), SAME_PLAN))
        return apart


@partial(compiled, static_argnums=(0,))
def _between_ends(model: Model, own: Array, others: Array) -> tuple[Array, Array]:
    """The slopes of the terminal equalities at one end, and whether an inequality lies between it and each other."""

    def rows(strict: bool, x: Array) -> Array:
        return jnp.concatenate(
            [jnp.zeros(1), *(call(b.function, x) for b in model.terminal if b.strict == strict)]
        )

    def blocked(other: Array) -> Array:
        inside = (
            jax.vmap(partial(rows, True))(own + np.array(BLENDS)[:, None] * (other - own)).max(axis=0) > 0
        )
        normals = jax.vmap(jax.jacfwd(partial(rows, True)))(jnp.stack([own, other]))
        return jnp.any(inside & (jnp.sum(normals[0] * normals[1], axis=1) < 0))

    slopes = jax.jacfwd(partial(rows, False))(own)
    return jnp.broadcast_to(slopes, (len(others), *slopes.shape)), jax.vmap(blocked)(others)


def _warp(leader: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The monotone pairings (M, 2 N) of the leader's N points with each other's that keep pairs closest."""
    count = len(leader)
    gaps = (np.sum(others**2, axis=2)[..., None] - 2 * others @ leader.T + np.sum(leader**2, axis=1)).T
    along = np.cumsum(gaps, axis=1)
    total = np.full((count + 1, count + 1, len(others)), np.inf)
    total[0, 0] = 0
    for i in range(count):
        # A pairing enters this row at some column, and then runs along it.
        entries = np.minimum(total[i, :-1], total[i, 1:]) + gaps[i] - along[i]
        total[i + 1, 1:] = along[i] + np.minimum.accumulate(entries)
    # How far back each pair's predecessor is, with the pairs counted row by row.
    both, up, left = total[:-1, :-1], total[:-1, 1:], total[1:, :-1]
    back = np.where(both <= np.minimum(up, left), count + 1, np.where(up <= left, count, 1))
    places = np.zeros((len(others), 2 * count), int)
    for own, steps in zip(places, np.ascontiguousarray(back.reshape(count**2, -1).T), strict=True):
        way, steps = [count**2 - 1], steps.data
        while way[-1]:
            way.append(way[-1] - steps[way[-1]])
        own[: len(way)] = way
    return np.divmod(places, count)


@partial(compiled, static_argnums=(0,))
def _apart(model: Model, warped: tuple[Array, Array], timed: tuple[Array, Array], ridge: float) -> Array:
    n, m = model.state_dim + model.parameter_dim, model.control_dim
    active = model.active()

    def arguments(step: Array) -> tuple[Array, Array, Array]:
        return step[:n], step[n : n + m], jnp.round(step[n + m]).astype(int)

    def slopes(rows: Any, x: Array, *rest: Array) -> Array:
        """A query is no variable."""
        own, query = jnp.split(x, [n - model.query_dim])
        return jax.jacfwd(lambda own: rows(jnp.append(own, query), *rest))(own)

    def obstacles(ends: tuple[Array, Array]) -> Any:
        blends = [(1 - share) * ends[0] + share * ends[1] for share in BLENDS]
        excess, blocked = jnp.zeros(()), jnp.zeros((), bool)
        if model.running_cost is not None and not model.costs_substeps:
            values = jnp.concatenate([call(model.running_cost, *arguments(s)) for s in (*ends, *blends)])
            excess = jnp.maximum(values[2:].max() - values[:2].max(), 0.0)
        for index, block in enumerate(model.path):
            if block.strict:
                rows = partial(call, block.function)
                inside = jnp.stack([rows(*arguments(blend)) for blend in blends]).max(axis=0) > 0
                # Chords also cut the edge of an obstacle that both pass on one side.
                normals = [slopes(rows, *arguments(end)) for end in ends]
                opposed = jnp.sum(normals[0] * normals[1], axis=1) < 0
                holds = block.steps is None or jnp.asarray(active[:, index])[arguments(blends[1])[2]]
                blocked |= jnp.any(inside & opposed) & holds
        return excess, jnp.where(blocked, 1.0, 0.0)

    def breach(ends: tuple[Array, Array]) -> Any:
        blend = 0.7 * ends[0] + 0.3 * ends[1]
        missed = jnp.abs(call(model.dynamics, *arguments(blend)) - blend[-n:][: model.state_dim])
        return missed, (jnp.abs(ends[0][-n:] - ends[0][:n]) + jnp.abs(ends[1][-n:] - ends[1][:n])) / 2

    def summed(function: Any, ends: tuple[Array, Array]) -> Any:
        by_step = tuple(jnp.moveaxis(end, 0, 2) for end in ends)
        outputs = lanes.scan(lambda _, carry, __, pair: (carry, function(pair)), (), (), (), by_step)[1]
        return tuple(jnp.sum(output, axis=0) for output in outputs)

    excess, blocked = summed(obstacles, warped)
    excess *= model.horizon / timed[0].shape[1]
    apart = (excess > ridge) | (blocked > 0)
    # Contact makes every blend of two simulations breach the dynamics.
    if model.simulated:
        return apart
    missed, motion = summed(breach, timed)
    return apart | (missed.sum(axis=0) > BREACH * motion.sum(axis=0))
