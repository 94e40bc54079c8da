"""Compiled kernels against JAX itself."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gammaln

from sbto_dist import lanes
from sbto_dist.lanes import cache, emit, kernel, loop

TABLE = np.linspace(-1, 2, 14).reshape(7, 2)
pytestmark = pytest.mark.usefixtures("float64")


def spd(x):
    return jnp.outer(x, x) + jnp.eye(len(x))


def index(x):
    return jnp.floor(2 * x[0]).astype(int)


# Each maps (3,), (3,) and the step to (3,).
BLOCKS = {
    "arithmetic": lambda a, b, t: a * b - a / (2 + b**2) + 0.1 * t,
    "waves": lambda a, b, t: jnp.sin(9 * a) + jnp.cos(5 * b) + jnp.tan(0.2 * jnp.tanh(a)),
    "exponentials": lambda a, b, t: (
        jnp.exp(-(a**2)) + jnp.log(1 + b**2) + jax.nn.softplus(a) + jax.nn.sigmoid(b)
    ),
    "inverses": lambda a, b, t: jnp.arctan2(a, b) + jnp.arcsin(0.9 * jnp.tanh(a)) + (1 + b**2) ** 0.3,
    "branches": lambda a, b, t: (
        jnp.where((a > b) & ~(b > 1), jnp.abs(a), jnp.clip(b, -0.5, 0.4)) * jnp.sign(a)
    ),
    "reductions": lambda a, b, t: (
        jnp.cumsum(a) * b.max() + a.prod() + jax.nn.softmax(b) + jnp.argmin(a) + jnp.sort(b)
    ),
    "rounding": lambda a, b, t: jnp.round(a) + jnp.ceil(b) + a % 0.7 + t // 2 + t % 3,
    "tables": lambda a, b, t: a * jnp.asarray(TABLE)[t, 1] + jnp.asarray(TABLE)[index(b), 0] + b[index(a)],
    "scatter": lambda a, b, t: a.at[t % 3].set(b[0]).at[np.array([0, 0])].add(b[1:]).at[index(b)].add(1.0),
    "movement": lambda a, b, t: jnp.roll(a, 1) + jnp.pad(b[::-2], (1, 0)) + jnp.stack([a, b]).T.ravel()[2:5],
    "products": lambda a, b, t: jnp.cross(a, b) + spd(a) @ b / jnp.linalg.norm(1 + b**2),
    "solve": lambda a, b, t: jnp.linalg.solve(spd(a)[::-1], b),
    "cholesky": lambda a, b, t: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(spd(a)), b),
    "cond": lambda a, b, t: jax.lax.cond(a[0] > 0, jnp.sin, jnp.square, b),
    "inner loop": lambda a, b, t: jax.lax.fori_loop(0, 3, lambda i, v: jnp.tanh(v + i * b), a),
    "derivatives": lambda a, b, t: jax.hessian(lambda v: jnp.sum(jnp.sin(v * b) * v[::-1]))(a) @ b,
}


def compare(names, seed=0, dtype=np.float64, reverse=False, batch=11):
    def step(gain, state, t, x):
        for name in names:
            state, x = jnp.tanh(gain * BLOCKS[name](state, x, t)).astype(dtype), state + x
        return state, x

    rng = np.random.default_rng(seed)
    state, xs = (rng.normal(size=shape).astype(dtype) for shape in ((3, batch), (4, 3, batch)))

    def outcome(scan):
        def run(state, xs):
            results, transpose = jax.vjp(
                lambda *v: scan(step, dtype(0.3), v[0], np.arange(4), v[1], reverse=reverse), state, xs
            )
            return results, transpose((state, xs))

        return jax.tree.leaves(jax.jit(run)(state, xs))

    tolerance = 1e-10 if dtype == np.float64 else 2e-4
    for ours, theirs in zip(outcome(lanes.scan), outcome(lanes.xla_scan), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("first", range(0, len(BLOCKS), 4))
def test_values_and_gradients_of_every_block(first, caplog):
    compare(list(BLOCKS)[first : first + 4])
    assert "XLA" not in caplog.text


def test_float32():
    compare(["waves", "exponentials", "products"], dtype=np.float32)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(list(BLOCKS)), min_size=2, max_size=4),
    st.integers(0, 99),
    st.booleans(),
    st.integers(1, 40),
)
def test_random_programs(names, seed, reverse, batch):
    compare(names, seed, reverse=reverse, batch=batch)


def test_a_step_that_is_cut_into_pieces(monkeypatch, tmp_path):
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(emit, "WHOLE", 0)
    monkeypatch.setattr(emit, "PIECE", 17)
    compare(["products", "inverses", "arithmetic", "products"], 123)


def mapped(function, values):
    return lanes.scan(lambda _, carry, __, x: (carry, function(x)), (), (), (), values[None])[1][0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "name",
    ["exp", "expm1", "log", "log1p", "sinh", "cosh", "tanh", "arctanh", "sin", "cos", "arcsin", "sqrt"],
)
def test_elementary_functions_are_right_to_rounding(name, dtype):
    sizes = np.geomspace(1e-20, 80, 500)
    values = np.concatenate([sizes, -sizes, [0, -1, np.inf, -np.inf, np.nan, 1e3, -1e3]]).astype(dtype)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(values.astype(float)).astype(dtype)
    np.testing.assert_allclose(mapped(getattr(jnp, name), values), expected, rtol=6 * np.finfo(dtype).eps)


def test_a_missing_primitive_falls_back_with_one_line(caplog, monkeypatch):
    monkeypatch.setattr(loop, "xla_scan", lanes.xla_scan)
    values = np.random.default_rng(0).normal(size=(5, 3))
    with caplog.at_level(logging.WARNING, "sbto_dist"):
        for _ in range(2):
            np.testing.assert_allclose(mapped(jax.lax.lgamma, values), gammaln(values))
    assert ["'lgamma'" in record.message for record in caplog.records] == [True]


def test_the_disk_cache_is_used_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    compiled, original = [], kernel._compile
    monkeypatch.setattr(kernel, "_compile", lambda *arguments: compiled.append(1) or original(*arguments))
    monkeypatch.setattr(kernel, "_load", lambda *arguments: None)
    monkeypatch.setattr(kernel, "_loaded", {})

    def trace():
        kernel._loaded.clear()
        jax.eval_shape(lambda values: mapped(lambda x: 1.2345 * x, values), np.ones(8))
        return len(compiled)

    assert [trace(), trace()] == [1, 1]
    (stored,) = cache.folder().glob("lanes_*")
    stored.write_bytes(stored.read_bytes()[:-1])
    assert [trace(), trace()] == [2, 2]
    monkeypatch.setattr(loop, "flatten", None)
    assert trace() == 2


def test_the_cache_tells_apart_functions_that_differ_only_deep_inside():
    def with_table(table):
        return lambda x: jax.jit(lambda x: jnp.sum(x * table))(x)

    def with_slope(slope):
        double = jax.custom_jvp(lambda x: 2 * x)
        double.defjvp(lambda x, dx: (2 * x[0], slope * dx[0]))
        return jax.grad(lambda values: mapped(double, values).sum())

    # The text of an array this long leaves out its middle.
    for value in (1.0, 2.0):
        assert mapped(with_table(value * (np.arange(2000) == 1000)), np.ones(1))[0] == value
        assert with_slope(value)(np.ones(1))[0] == value
