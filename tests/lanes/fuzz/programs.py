"""Random programs, their derivatives, and the numbers to run them on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tests.lanes.fuzz.operations import ELEMENTWISE, OPERATIONS

NAMES = np.array(list(OPERATIONS))
SHARES = np.array([5 if name in ELEMENTWISE else 1 for name in NAMES])
"""The simplifications are between elementwise operations, which are also the quickest to compile."""
MODES = ("value", "forward", "reverse", "jacobian")
INTEGERS = [np.dtype(f"{sign}{size}") for size in (1, 2, 4, 8) for sign in "iu"]


class RandomProgram(NamedTuple):
    closed: Any
    """Its arguments are two arrays (3,) of each of `dtypes`."""
    dtypes: tuple[np.dtype, ...]
    mode: str
    names: list[str]


def edge_values(dtype):
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind != "f":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        values = [0, 1, -1, 2, low, low + 1, high, high - 1, high // 2 + 1, 2**24 + 1, 2**53 + 1]
        return np.array([value for value in values if low <= value <= high], dtype)
    info = np.finfo(dtype)
    ends = np.log([info.max, info.tiny])
    sizes = [0, 0, 0, 1, 1, 2, 3, 0.5, 1.5, 2.5, np.inf, np.nan, np.pi, np.pi / 2, 1e4, 3e6, 1e22, 1e-10]
    sizes += [info.max, info.tiny, info.tiny / 4, 0.5 - info.eps / 4, 1 - info.eps, 1 / info.eps + 1]
    sizes += [*(ends - 0.2), *(ends + 0.2), 128, 256, 2.0**15, 2.0**31, 2.0**32, 2.0**63, 2.0**64]
    return np.array([*sizes, *np.negative(sizes)], dtype)


def random_values(rng, dtype, shape):
    """Half are edge values."""
    if dtype.kind == "f":
        usual = rng.normal(size=shape) * 10 ** rng.choice([0.0, 0, 0, 0, -3, 1, 2, 5], shape)
    else:
        usual = rng.integers(0 if dtype.kind in "ub" else -6, 2 if dtype.kind == "b" else 12, shape)
    return np.where(rng.random(shape) < 0.5, rng.choice(edge_values(dtype), shape), usual.astype(dtype))


def random_constant(rng, dtype, scalar):
    """Zeros of every origin are frequent, since they are what the compiler folds."""
    values = np.where(rng.random(3) < 0.3, np.zeros(3, dtype), random_values(rng, dtype, 3))
    if scalar and rng.random() < 0.5:
        return values[0]
    sort = rng.integers(6)
    return (
        jnp.zeros(3, dtype) if sort == 0 else jnp.eye(3, dtype=dtype)[1] if sort == 1 else jnp.asarray(values)
    )


def random_program(rng, precision, first):
    """Two or three operations, of which one is named `first`. None if JAX itself has no such derivative."""
    integers = [dtype for dtype in INTEGERS if dtype == jax.dtypes.canonicalize_dtype(dtype)]
    dtypes = (np.dtype(precision), integers[rng.integers(len(integers))], np.dtype(bool))
    names = [first, *map(str, rng.choice(NAMES, rng.integers(1, 3), p=SHARES / SHARES.sum()))]
    rng.shuffle(names)
    mode = str(rng.choice(MODES, p=(0.35, 0.25, 0.35, 0.05)))

    def pick(*options):
        return options[rng.integers(len(options))]

    def program(*arguments):
        pools = {dtype: list(arguments[2 * i : 2 * i + 2]) for i, dtype in enumerate(dtypes)}
        outputs = []
        for name in names:
            signature, function = OPERATIONS[name]
            letters = dict(zip("fib", dtypes, strict=True), n=pick(*dtypes[:2]), a=pick(dtypes[0], *dtypes))
            operands = [
                random_constant(rng, dtype, name in ELEMENTWISE)
                if rng.random() < 0.2
                else pick(pools[dtype][-1], pick(*pools[dtype]))
                for dtype in map(letters.get, signature)
            ]
            for result in jax.tree.leaves(function(pick, *operands)):
                outputs.append(result)
                if result.dtype in pools:
                    pools[result.dtype].append(_three_of(result))
        return [y for y in outputs if y.dtype.kind == "f"], outputs

    def differentiated(x, y, *others):
        def of_floats(x, y):
            return program(x, y, *others)

        if mode == "forward":
            return jax.jvp(of_floats, (x, y), (y, x), has_aux=True)
        if mode == "jacobian":
            return jax.jacfwd(of_floats, has_aux=True)(x, y)
        floats, transpose, outputs = jax.vjp(of_floats, x, y, has_aux=True)
        return outputs, transpose(
            [jnp.broadcast_to(y[i % 3], f.shape).astype(f.dtype) for i, f in enumerate(floats)]
        )

    shapes = [jax.ShapeDtypeStruct((3,), dtype) for dtype in dtypes for _ in range(2)]
    try:
        closed = jax.make_jaxpr(program if mode == "value" else differentiated)(*shapes)
    except (NotImplementedError, TypeError, ValueError):
        # JAX lacks some derivatives. A mistake in an operation still shows, when it is drawn for its value.
        if mode == "value":
            raise
        return None
    return RandomProgram(closed, dtypes, mode, names)


def _three_of(array):
    if array.shape == (3,):
        return array
    return array.ravel()[-3:] if array.size >= 3 else jnp.broadcast_to(array.ravel()[-1], 3)
