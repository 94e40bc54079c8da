"""Whole functions as native code, against JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sbto_dist import lanes
from sbto_dist.lanes import clock
from sbto_dist.lanes.compiling import compiled
from sbto_dist.lanes.kinds import Unsupported
from sbto_dist.lanes.native.calling import native_of

pytestmark = pytest.mark.usefixtures("float64")


def agrees(function, *arguments):
    found, expected = (
        native_of(jax.jit(function).trace(*arguments))(*arguments),
        jax.jit(function)(*arguments),
    )
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, *[1e-4 if ours.dtype == np.float32 else 1e-10] * 2)


def random_move(rng, shape):
    """One that any array of this shape allows."""
    axis, order, factor = (
        int(rng.integers(len(shape))),
        rng.permutation(len(shape)),
        rng.normal(size=shape[-1]),
    )
    size, matrix = shape[axis], rng.normal(size=(shape[-1], int(rng.integers(1, 40)))) / shape[-1]
    rows = rng.integers(shape[0], size=3)
    return [
        lambda a: a.transpose(order),
        lambda a: jnp.flip(a, axis),
        lambda a: jax.lax.slice_in_dim(a, size // 3, size, 1 + size % 2, axis),
        lambda a: jnp.concatenate([a, jnp.tanh(a)], axis),
        lambda a: jnp.stack([a, -a], axis).reshape(-1, shape[-1]),
        lambda a: jnp.roll(a, 1, axis) * factor,
        lambda a: jnp.where(a > 0.1, a**2 / 4, jnp.sin(a)),
        lambda a: jnp.split(a, [size // 2], axis)[1] + a.sum(axis, keepdims=True) / size,
        lambda a: a.reshape(-1, shape[-1]) @ matrix,
        lambda a: a[rows * (a.ravel()[0] < 1e9)],
        lambda a: a.at[jnp.array([0, 10**6]) * (a.ravel()[0] < 1e9)].set(2 * a[:1], mode="drop"),
        lambda a: jax.lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1, c[2], jnp.flip(c[1], axis) / 2), (0, a, -a)
        )[2],
        lambda a: jax.lax.cond(a.ravel()[0] > 0, lambda: jnp.flip(a, axis), lambda: jnp.cos(a)) + jnp.cos(a),
        lambda a: sum(
            jax.lax.while_loop(
                lambda c: c[0] < 2,
                lambda c: (c[0] + 1, c[1].at[c[0][None]].set(a[-1:] + 1, mode="drop")),
                (0, a),
            )[1:],
            a,
        ),
    ][rng.integers(14)]


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_on_small_and_large_arrays(seed):
    rng = np.random.default_rng(seed)
    array = rng.normal(size=rng.integers(1, 12, 2 + seed % 2))

    def program(array):
        own, stages = np.random.default_rng(seed), []
        for _ in range(6):
            stages.append(array := random_move(own, array.shape)(array))
        return stages

    agrees(program, array)


def test_a_layer_in_float32_and_a_loop_that_never_runs():
    rng = np.random.default_rng(0)
    inputs, weights = (rng.normal(size=shape).astype(np.float32) for shape in ((5, 7), (7, 37)))

    def program(inputs, turns):
        hidden = jax.nn.silu(inputs @ weights + 1)
        late = jnp.cos(inputs[0, 0])
        return jax.lax.fori_loop(0, turns, lambda _, c: c * late, hidden), late, hidden > 0

    for turns in (0, 2):
        agrees(program, inputs, np.int64(turns))


def test_a_loop_round_a_kernel_ends_by_the_clock():
    def program(xs, deadline):
        def turn(carry):
            return carry[0] + 1, lanes.scan(lambda _, c, __, x: (c + x, ()), (), carry[1], (), xs)[0]

        return jax.lax.while_loop(lambda _: clock.traced_now() < deadline, turn, (0, jnp.zeros(8)))

    xs = np.arange(80.0).reshape(10, 8)
    native = native_of(jax.jit(program).trace(xs, 0.0))
    turns, total = native(xs, deadline := clock.now() + 0.2)
    assert clock.now() >= deadline and turns > 1 and total == pytest.approx(turns * xs.sum(axis=0))
    assert native(xs, deadline)[0] == 0


def test_what_it_declines_runs_through_xla():
    def program(x):
        return jax.lax.lgamma(x)

    with pytest.raises(Unsupported, match="lgamma"):
        native_of(jax.jit(program).trace(np.ones(3)))
    assert np.asarray(compiled(program, whole=True)(np.array([4.0]))) == pytest.approx(np.log(6))
