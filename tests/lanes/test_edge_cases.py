"""Where a compiler is most easily wrong: each case gives the right value on a kernel, or is declined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from sbto_dist import lanes
from sbto_dist.lanes.flatten import flatten
from sbto_dist.lanes.graph import operands
from sbto_dist.lanes.kinds import Unsupported

pytestmark = pytest.mark.usefixtures("float64")
NAN, INF, PI = np.nan, np.inf, np.pi


def mapped(function, values):
    """`function` of each of `values`, on a kernel."""
    columns = jnp.moveaxis(values, 0, -1)[None]
    results = lanes.scan(lambda _, carry, __, x: (carry, function(x)), (), (), (), columns)[1]
    return jnp.moveaxis(results[0], -1, 0)


def gain(turns):
    return lax.fori_loop(0, turns, lambda _, total: total + 0.25, 0.0)


# (function, argument, result)
CASES = {
    "mapped loop": (lambda x: x * jax.vmap(gain)(jnp.array([1, 4, 0])), 2.0, [0.5, 2, 0]),
    "0 - y": (lambda y: jnp.arctan2(0 - y, -1.0), 0.0, PI),
    "goal - y": (lambda y: jnp.arctan2(*(np.array([0.0, -1.0]) - y)), [0.0, 0.0], PI),
    "zeros - y": (lambda y: jnp.zeros(2) - y, [0.0, -0.0], [0.0, 0.0]),
    "x + 0": (lambda x: 1 / (x + np.array([0.0, -0.0])), [-0.0, -0.0], [INF, -INF]),
    "sum of -0": (lambda x: jnp.arctan2(-(x @ np.array([-1.0, -2.0])), -1.0), [0.0, 0.0], -PI),
    "0 / x": (lambda x: 0 / x, [0.0, NAN, -2.0], [NAN, NAN, -0.0]),
    "zeros / x": (lambda x: jnp.zeros(2) / x, [0.0, -2.0], [NAN, -0.0]),
    "0 * x": (lambda x: 0 * x, [NAN, INF, -2.0], [NAN, NAN, -0.0]),
    "choice of zeros": (lambda x: jnp.where(x > 0, 0.0, -0.0), [1.0, -1.0], [0.0, -0.0]),
    "table of zeros": (lambda i: jnp.asarray(np.array([0.0, -0.0] * 3))[i], [2, 3], [0.0, -0.0]),
    "max of zeros": (lambda x: jnp.maximum(x, x[::-1]), [0.0, -0.0], [0.0, 0.0]),
    "min of zeros": (lambda x: jnp.minimum(x, x[::-1]), [0.0, -0.0], [-0.0, -0.0]),
    "odd functions": (lambda x: jnp.stack([jnp.sin(x), jnp.tanh(x), jnp.expm1(x)]), -0.0, [-0.0] * 3),
    "argmax": (lambda x: jnp.stack([x.argmax(), x.argmin()]), [1.0, NAN, 5.0, NAN, 0.0], [1, 1]),
    "sort": (jnp.sort, [NAN, 0.0, INF, -0.0, -1.0], [-1.0, 0.0, -0.0, INF, NAN]),
    "cummax": (lax.cummax, [1.0, NAN, 2.0], [1.0, NAN, NAN]),
    "clamp": (lambda x: lax.clamp(x[0], x[1:], 1.0), [NAN, 0.5], [NAN]),
    "sign": (jnp.sign, [NAN, -0.0, -3.0], [NAN, -0.0, -1.0]),
    "root of a constant": (lambda x: x * lax.pow(jnp.array([-0.0, -INF]), 0.5), 1.0, [0.0, INF]),
    "least sinh": (jnp.sinh, 3e-308, 3e-308),
    "large power": (lambda x: x**-3.0, 2.0**-341, 2.0**1023),
    "round": (lax.round, [0.49999999999999994, 2.0**52 + 1, -2.5], [0.0, 2.0**52 + 1, -3.0]),
    "int8": (lambda i: i * i + i, np.int8([127, 16]), np.int8([-128, 16])),
    "uint16": (lambda i: (i - 1) // 2, np.uint16([0]), np.uint16([32767])),
    "int32": (lambda i: i**3, np.int32([2000]), np.int32([8 * 10**9 - 2**33])),
    "int64": (lambda i: i + 1, [2**53, 2**63 - 1], [2**53 + 1, -(2**63)]),
    "to int32": (lambda x: x.astype("int32"), [NAN, 1e30, -INF, -1.9], [0, 2**31 - 1, -(2**31), -1]),
    "to uint8": (lambda x: x.astype("uint8"), [-1.0, 300.0], [0, 255]),
    "quotient": (lambda i: lax.div(*i), [[5, -7, -(2**63)], [0, 2, -1]], [-1, -3, -(2**63)]),
    "remainder": (lambda i: lax.rem(*i), [[5, -7, -(2**63)], [0, 2, -1]], [5, -1, 0]),
    "steps": (lambda t: jnp.arange(9.0)[jnp.stack([t + 1, t % 3, t // 2])], 7, [8.0, 1.0, 3.0]),
    "singular LU": (lambda a: lax.linalg.lu(a)[0], [[0.0, 2.0], [0.0, 1.0]], [[0.0, 2.0], [0.0, 1.0]]),
    "failed Cholesky": (jnp.linalg.cholesky, [[1.0, 2.0], [2.0, 4.0]], [[NAN, 0.0], [NAN, NAN]]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_right_value(name):
    function, argument, expected = CASES[name]
    for result in (function(jnp.asarray(argument)), mapped(function, np.array([argument]))[0]):
        # The text tells -0 from 0.
        assert repr(result.tolist()) == repr(np.asarray(expected, result.dtype).tolist())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_huge_angles_beside_small_ones(dtype):
    angles = np.array([0.5, 9e3, -2e6, 1e22, np.finfo(dtype).max, INF], dtype)
    results = mapped(lambda x: jnp.stack([jnp.sin(x), jnp.cos(x)]), angles)
    with np.errstate(invalid="ignore"):
        expected = np.stack([np.sin(angles.astype(float)), np.cos(angles.astype(float))], axis=1)
    np.testing.assert_allclose(results, expected, rtol=0, atol=3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["exp", "expm1", "sinh", "cosh"])
def test_exponentials_to_the_ends_of_their_range(name, dtype):
    info = np.finfo(dtype)
    values = np.append(np.log(info.max) + np.array([-0.3, -0.01, 0.01, 0.6, 0.8]), np.log(info.tiny) + 0.01)
    values = values.astype(dtype)
    with np.errstate(over="ignore"):
        expected = getattr(np, name)(values.astype(float)).astype(dtype)
    np.testing.assert_allclose(mapped(getattr(jnp, name), values), expected, rtol=6 * info.eps)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("method", ["scan", "scan_unrolled", "compare_all", "sort"])
def test_searchsorted_in_a_long_table(method, side):
    table = np.sort(np.random.default_rng(0).integers(-900, 900, 5000)) / 8
    queries = np.array([-INF, table[0], -0.0, 0.0, table[2500], 3.01, table[-1], INF, NAN])
    places = mapped(lambda x: jnp.searchsorted(table, x, side=side, method=method), queries)
    np.testing.assert_array_equal(places, np.searchsorted(table, queries, side))


@pytest.mark.parametrize("options", [{}, {"left": -1.0, "right": "extrapolate"}, {"period": 700.0}], ids=str)
def test_interp_and_its_gradient_in_a_long_table(options):
    rng = np.random.default_rng(0)
    knots, heights = np.cumsum(rng.random(4000)), rng.normal(size=4000)
    queries = np.append(rng.uniform(-50, 2100, 60), knots[[0, 7, -1]])

    def curve(x):
        return jnp.interp(x, knots, heights, **options)

    results, transpose = jax.vjp(lambda x: mapped(curve, x), queries)
    np.testing.assert_allclose(results, curve(queries), atol=1e-13)
    np.testing.assert_allclose(transpose(np.ones(63))[0], jax.vmap(jax.grad(curve))(queries), rtol=1e-13)


DECLINED = {
    "update_jaxpr": lambda x: x.at[1].apply(jnp.tanh),
    "num_keys": lambda x: lax.sort((x, x), num_keys=2),
    "accuracy": lambda x: lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST),
    "precision": lambda x: lax.dot(x, x, precision=lax.DotAlgorithmPreset.F32_F32_F32),
    "depends on the data": lambda x: jax.vmap(gain)(jnp.stack([1, x[0].astype(int)])),
}


@pytest.mark.parametrize("reason", DECLINED)
def test_what_a_rule_does_not_understand_is_declined(reason):
    with pytest.raises(Unsupported, match=reason):
        flatten(jax.make_jaxpr(DECLINED[reason])(np.ones(2)))


def edited(closed, **changes):
    """With these changes to its one equation."""
    (equation,) = closed.eqns
    return ClosedJaxpr(closed.jaxpr.replace(eqns=[equation.replace(**changes)]), [])


def test_a_parameter_from_a_later_jax_is_declined():
    with pytest.raises(Unsupported, match="'neg' with 'novelty'"):
        flatten(edited(jax.make_jaxpr(lax.neg)(1.0), params={"novelty": None}))


@pytest.mark.parametrize("function", [lax.sub, lambda x, y: jnp.stack([x, y])], ids=["sub", "stack"])
def test_a_constant_of_another_precision_is_declined(function):
    closed = jax.make_jaxpr(function)(np.float64(1), np.float64(1))
    stale = Literal(np.float32(0.1), jax.typeof(np.float32(0.1)))
    with pytest.raises(Unsupported, match="float32"):
        flatten(edited(closed, invars=[closed.jaxpr.invars[0], stale]))


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, lambda f: jax.hessian(lambda x: f(x).sum())])
def test_a_banded_derivative_costs_only_its_band(derivative):
    def operations(size):
        def chain(x):
            return jnp.where(x[1:] > 0, jnp.sin(x[1:]) / x[:-1], 1.0) - jnp.sqrt(x[:-1]) * x[1:]

        graph, (ids,) = flatten(jax.make_jaxpr(derivative(chain))(np.ones(size)))
        return sum(bool(operands(graph.nodes[node])) for node in graph.live(ids.ravel().tolist()))

    assert operations(40) < 2.2 * operations(20)
