"""Kernels for a batch of one, whose steps are in the lanes, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sbto_dist import lanes
from sbto_dist.lanes import emit
from sbto_dist.lanes.emit import Leaf, ScalarProgram
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.stages import stages_of

pytestmark = pytest.mark.usefixtures("float64")
MOVES = (
    lambda a, b: a * jnp.cos(b),
    lambda a, b: a + b / 2,
    lambda a, b: jnp.where(a > b, a, 0.3 - b),
    lambda a, b: jnp.arctan2(a, 2 + b**2),
    lambda a, b: jnp.floor(4 * a).astype(np.int32).astype(float) / 7 + b.astype(np.float32),
)


def random_step(seed):
    """Any value may be carried: so entries stay, swap, lag behind the inputs, and feed themselves or each other."""

    def step(shared, carry, t, x):
        rng, (numbers, flag, narrow) = np.random.default_rng(seed), carry
        values = [
            *numbers,
            *x,
            shared,
            t / 10,
            jnp.where(flag, 0.5, -0.2),
            narrow.astype(float),
            jnp.array(0.7),
        ]
        for _ in range(14):
            a, b = rng.integers(len(values), size=2)
            values.append(MOVES[rng.integers(len(MOVES))](values[a], values[b]))
        chosen = jnp.stack([values[i] for i in rng.integers(len(values), size=12)])
        carried = jnp.append(chosen[:5], numbers[5]), chosen[5] > 0.1, chosen[6].astype(np.float32)
        return carried, (chosen[7:11], chosen[11] > 0)

    return step


@pytest.mark.parametrize("seed", range(10))
def test_random_recurrences(seed, monkeypatch):
    rng, step = np.random.default_rng(seed), random_step(seed)
    if seed % 3 == 0:
        monkeypatch.setattr(emit, "WHOLE", 10)
        monkeypatch.setattr(emit, "PIECE", 10)
    carry = rng.normal(size=(6, 1)), np.array([seed < 5]), np.ones(1, np.float32)
    for horizon in (1 + seed % 3, 8 + seed):
        arguments = step, 0.4, carry, np.arange(horizon), rng.normal(size=(horizon, 3, 1))
        found, expected = (scan(*arguments, reverse=seed % 2 == 1) for scan in (lanes.scan, lanes.xla_scan))
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            np.testing.assert_allclose(ours, theirs, 1e-6, 1e-6)


def test_only_what_feeds_itself_is_taken_step_by_step():
    graph, real = Graph(), np.dtype(float)
    total, last, x = (graph.node("input", "d", *place) for place in ((0, 0), (0, 1), (1, 0)))
    change = graph.apply("sub", square := graph.apply("mul", x, x), last)
    root = graph.apply("sqrt", summed := graph.apply("add", total, change))
    leaves = Leaf("carry", 2, real), Leaf("x", 1, real)
    number = stages_of(ScalarProgram(graph, leaves, leaves, [summed, square, root], False)).number
    assert [number[node] for node in (square, change, summed, root)] == [0, 2, 3, 4]
