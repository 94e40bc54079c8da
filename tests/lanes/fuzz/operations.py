"""The operations that random programs are made of.

Each is (signature, function). The function takes `pick`, which chooses one of its own arguments, and an array
(3,) for each letter: "f" floats, "i" integers, "b" booleans, and "n" or "a", the same number type or
the same type of any sort throughout. Shapes come from a short list, so that JAX compiles each primitive once.
"""

from functools import partial

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import primitives

KNOTS = np.cumsum(np.random.default_rng(0).integers(0, 3, 40)) / 4 - 5
"""Sorted, with repeats."""
WEIGHTS = np.sqrt([[2.0, 3.3, 0.7], [1.1, 5.9, 1.7], [0.3, 2.3, 4.3]])
SEARCHES = ("scan", "scan_unrolled", "compare_all", "sort")


def plain(signature, function):
    return signature, lambda pick, *arrays: function(*arrays)


def named(signature, names):
    return {name: plain(signature, getattr(lax, name)) for name in names.split()}


def matrix(x, y):
    return jnp.stack([x, y, x[::-1]])


def tame(x, y):
    """Entries are 0 or a fixed weight of either sign. So the matrix is singular by its zeros or not near it."""
    entries = matrix(x, y)
    signs = (entries > 0.6).astype(x.dtype) - (entries < -0.6).astype(x.dtype)
    # The second term is zero, but gives the matrix a derivative.
    bounded = jnp.where(jnp.abs(entries) < 9, entries, 0)
    return signs * WEIGHTS.astype(x.dtype) + (bounded - lax.stop_gradient(bounded))


def near(index):
    """Indices that are often inside a short array, and sometimes far outside."""
    return jnp.where(index % 8 == 7, index, index % 5)


def convert(pick, x):
    return lax.convert_element_type(x, jax.dtypes.canonicalize_dtype(pick(*"?bBhHiIlLfd")))


def gather(pick, x, y, index):
    mode = pick("clip", "fill", "promise_in_bounds")
    return pick(
        lambda: x.at[near(index)].get(mode=mode),
        lambda: matrix(x, y).at[near(index), 1:].get(mode=mode),
        lambda: jnp.take_along_axis(matrix(x, y), near(index)[:, None], 1, mode=mode),
        lambda: jnp.asarray(np.resize([3, 0, 1, 1, 0, 2, 7], 9).astype(x.dtype)).at[index].get(mode=mode),
    )()


def scatter(name, pick, x, y, index):
    mode = pick("clip", "drop")
    if pick(True, False):
        return getattr(matrix(x, y).at[near(index)[0]], name)(y, mode=mode, unique_indices=True)
    return getattr(x.at[near(index)], name)(y, mode=mode)


def dot(pick, x, y):
    return pick(
        lambda: x @ y,
        lambda: matrix(x, y) @ y,
        lambda: lax.dot_general(matrix(x, y), matrix(y, x), (((0,), (1,)), ((1,), (0,)))),
        lambda: lax.dot_general(x, y, (((), ()), ((), ()))),
        lambda: np.array([[1, 0, 2], [0, 0, 0], [0, 3, 0]], x.dtype) @ x,
    )()


def cholesky(pick, x, y):
    entries = tame(x, y)
    shift = pick(0.0, 2.5, 6.0) * np.eye(3, dtype=x.dtype)
    return lax.linalg.cholesky(entries + shift, symmetrize_input=False)


def triangular_solve(pick, x, y):
    flags = {name: pick(True, False) for name in ("left_side", "lower", "transpose_a", "unit_diagonal")}
    return lax.linalg.triangular_solve(tame(x, y), tame(y, x), **flags)


def interp(pick, x, y):
    knots = KNOTS.astype(x.dtype)
    return pick(
        lambda: jnp.interp(x, knots, np.cos(knots)),
        lambda: jnp.interp(x, knots, np.cos(knots), period=3.0),
        lambda: jnp.interp(x, jnp.sort(y), y, left="extrapolate"),
    )()


def searchsorted(pick, x, y):
    table = pick(lambda: np.sort(np.abs(KNOTS).astype(x.dtype)), lambda: jnp.sort(y))()
    return jnp.searchsorted(table, x, side=pick("left", "right"), method=pick(*SEARCHES))


# The bodies of loops and branches do not round, so that the whole can be held to JAX's exact result.
def shuffle(x):
    return -jnp.concatenate([x[1:], x[:1]])


def scan_body(carry, x):
    return shuffle(carry) + x, carry[0]


def count_down(turns, x):
    return lax.while_loop(lambda c: c[0] > 0, lambda c: (c[0] - 1, shuffle(c[1])), (turns, x))[1]


def closed_call(x):
    closed = jax.make_jaxpr(shuffle)(x)
    function = jax.extend.linear_util.wrap_init(
        jax.extend.core.jaxpr_as_fun(closed), debug_info=closed.jaxpr.debug_info
    )
    return primitives.closed_call_p.bind(x, subfuns=(function,), call_jaxpr=closed)


with_jvp = jax.custom_jvp(shuffle)
with_jvp.defjvp(lambda x, dx: (with_jvp(x[0]), -dx[0]))
with_vjp = jax.custom_vjp(shuffle)
with_vjp.defvjp(lambda x: (with_vjp(x), None), lambda _, cotangent: (-cotangent,))

ELEMENTWISE = {
    **named("f", "sqrt rsqrt cbrt floor ceil is_finite exp exp2 expm1 log log1p logistic erf"),
    **named("f", "sin cos tan asin acos atan sinh cosh tanh atanh"),
    **named("ff", "atan2 pow"),
    **named("n", "neg square sign"),
    **named("nn", "add sub mul div rem"),
    **named("aa", "max min lt le gt ge eq ne"),
    **named("b", "bitwise_not"),
    **named("bb", "bitwise_and bitwise_or bitwise_xor"),
    **{f"float {name}": plain("ff", getattr(lax, name)) for name in ("add", "sub", "mul", "div")},
    "abs": plain("n", jnp.abs),
    "floor_divide": plain("nn", jnp.floor_divide),
    "mod": plain("nn", jnp.mod),
    "where": plain("baa", jnp.where),
    "round": ("f", lambda pick, x: lax.round(x, pick(*lax.RoundingMethod))),
    "integer_pow": ("n", lambda pick, x: lax.integer_pow(x, pick(0, 1, 2, 3, 7))),
    "negative power": ("f", lambda pick, x: lax.integer_pow(x, pick(-1, -2, -5))),
    "fixed power": ("f", lambda pick, x: jnp.power(x, pick(2.0, -3.0, 0.5, 0.0, 16.0))),
    "integer exponent": plain("fi", lax.pow),
    "convert": ("a", convert),
    "convert float": ("f", convert),
}
"""These also take plain numbers."""

OPERATIONS = {
    **ELEMENTWISE,
    **named("a", "stop_gradient optimization_barrier"),
    **named("nnn", "clamp"),
    **{
        f"reduce_{name}": (
            signature,
            lambda pick, x, y, name=name: getattr(lax, f"reduce_{name}")(
                matrix(x, y), pick((0,), (1,), (0, 1))
            ),
        )
        for name, signature in {
            "sum": "nn",
            "prod": "nn",
            "max": "aa",
            "min": "aa",
            "and": "bb",
            "or": "bb",
        }.items()
    },
    **{
        name: ("n", lambda pick, x, name=name: getattr(lax, name)(x, reverse=pick(True, False)))
        for name in ("cumsum", "cumprod", "cummax", "cummin")
    },
    **{
        name: ("aa", lambda pick, x, y, name=name: getattr(jnp, name)(matrix(x, y), axis=pick(0, 1)))
        for name in ("argmax", "argmin", "sort", "argsort")
    },
    **{
        f"at {name}": ("nni", partial(scatter, name))
        for name in ("set", "add", "subtract", "multiply", "min", "max")
    },
    "gather": ("aai", gather),
    "select_n": plain("iaaa", lambda i, *cases: lax.select_n(jnp.clip(i.astype("int32"), 0, 2), *cases)),
    "dynamic_slice": plain("ai", lambda x, i: lax.dynamic_slice(x, [near(i)[0]], [2])),
    "dynamic_update_slice": plain(
        "aai", lambda x, y, i: lax.dynamic_update_slice(matrix(x, y), matrix(y, x)[:2, 1:], list(near(i)[:2]))
    ),
    "pad": ("aa", lambda pick, x, y: lax.pad(x, y[0], [pick((1, 0, 0), (-1, 2, 1), (2, -3, 2))])),
    "reshape": ("aa", lambda pick, x, y: lax.reshape(matrix(x, y), (9,), pick(None, (1, 0)))),
    "slice": plain("aa", lambda x, y: lax.slice(jnp.concatenate([x, y]), (1,), (6,), (2,))),
    "transpose": plain("aa", lambda x, y: matrix(x, y).T),
    "unstack": plain("aa", lambda x, y: jnp.unstack(matrix(x, y), axis=1)),
    "split": plain("a", lambda x: jnp.split(jnp.tile(x, 2), [1, 4])),
    "iota": plain("n", lambda x: x * lax.broadcasted_iota(x.dtype, (3, 3), 1)[1]),
    "copy": plain("a", lambda x: checkpoint_name(jax.device_put(jnp.copy(x)), "kept")),
    "dot": ("nn", dot),
    "cholesky": ("ff", cholesky),
    "triangular_solve": ("ff", triangular_solve),
    "lu": plain("ff", lambda x, y: lax.linalg.lu(tame(x, y))),
    "solve": plain("ff", lambda x, y: jnp.linalg.solve(tame(x, y), tame(y, x)[0])),
    "interp": ("ff", interp),
    "searchsorted": ("nn", searchsorted),
    "cond": plain("bf", lambda b, x: lax.cond(b[0], shuffle, lax.neg, x)),
    "switch": plain("if", lambda i, x: lax.switch(near(i)[0], [shuffle, lax.neg, lax.stop_gradient], x)),
    "platform": plain("f", lambda x: lax.platform_dependent(x, tpu=lax.neg, default=shuffle)),
    "scan": ("ff", lambda pick, x, y: lax.scan(scan_body, x, matrix(y, x), reverse=pick(True, False))),
    "while": ("f", lambda pick, x: count_down(pick(0, 1, 4), x)),
    "mapped while": (
        "ff",
        lambda pick, x, y: jax.vmap(count_down)(np.array(pick((4, 1, 2), (0, 2, 1))), matrix(x, y)),
    ),
    "jit": plain("f", jax.jit(shuffle)),
    "closed_call": plain("f", closed_call),
    "custom_jvp": plain("f", with_jvp),
    "custom_vjp": plain("f", with_vjp),
    "checkpoint": plain("f", jax.checkpoint(shuffle)),
    # The compiler declines these. If it ever takes one, that is compared like any other.
    "unsupported": (
        "ffi",
        lambda pick, x, y, i: pick(
            lambda: x.at[1].apply(lax.neg),
            lambda: count_down(i[0] % 3, x),
            lambda: lax.sort((x, y), num_keys=2),
            lambda: i & i[::-1],
            lambda: lax.reduce_or(i, (0,)),
        )(),
    ),
}
