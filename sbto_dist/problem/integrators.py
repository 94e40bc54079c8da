"""One step of each integration method.

A method advances y = (the state, any integrals over it) under `rate(state, u, time)`, the rate of all of y.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

INSIDE = 1e-10
"""The rate is taken no nearer than this share of a step to its ends. So an input that switches exactly between two
steps belongs to the later one, however the time was rounded."""

PREDICTIONS, CORRECTIONS = 10, 3
"""Newton iterations on a step of backward Euler, and then on Radau's stages, where each costs some twenty times as
much. The first are enough for a cubic spring that one iteration overshoots tenfold."""

Rate = Callable[[Array, Array, Array], Array]


class Integrator(NamedTuple):
    method: str = "rk4"
    substeps: int = 1
    last_resort: bool = False
    """None was found under which any plan is true. So its plans are kept, with a warning."""

    def __str__(self) -> str:
        return f"{self.method}, {self.substeps} substep{'s' * (self.substeps > 1)}"

    def saved(self) -> np.ndarray:
        """As a checkpoint holds it."""
        return np.array([list(METHODS).index(self.method), self.substeps, self.last_resort])

    @classmethod
    def of(cls, saved: np.ndarray | None) -> "Integrator | None":
        return None if saved is None else cls(list(METHODS)[saved[0]], int(saved[1]), bool(saved[2]))


_ROOT = 6**0.5
_RADAU = np.array(
    [
        [(88 - 7 * _ROOT) / 360, (296 - 169 * _ROOT) / 1800, (-2 + 3 * _ROOT) / 225],
        [(296 + 169 * _ROOT) / 1800, (88 + 7 * _ROOT) / 360, (-2 - 3 * _ROOT) / 225],
        [(16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9],
    ]
)


def _explicit(
    stages: tuple[tuple[float, float], ...], rate: Rate, n: int, y: Array, u: Array, time: Any, length: Any
) -> Array:
    """Each of the `stages` says where its rate is taken, along the rate before it, and gives its weight."""
    slope, change = None, jnp.zeros_like(y)
    for node, weight in stages:
        state = y if slope is None else y + node * length * slope
        slope = rate(state[:n], u, _within(time, length, node))
        change += weight * slope
    return y + length * change


def _radau(rate: Rate, n: int, y: Array, u: Array, time: Any, length: Any) -> Array:
    """Radau IIA with three stages, which is of order 5 and L-stable. Its stages solve

        stages = state + length * A rate(stages)

    by Newton's method, from the end of a backward Euler step. No derivative passes through those iterations. Two more
    with the last matrix, which hardly move the stages, give them their exact first and second derivatives.
    """

    def rates(stages: Array, u: Array, time: Any, length: Any) -> Array:
        nodes = _RADAU.sum(axis=1)
        return jnp.stack([rate(stages[:, i], u, _within(time, length, nodes[i])) for i in range(3)], axis=1)

    def misses(stages: Array, state: Array, u: Array, time: Any, length: Any) -> Array:
        return stages - state[:, None] - length * rates(stages, u, time, length)[:n] @ _RADAU.T

    def euler_misses(end: Array, state: Array, u: Array, time: Any, length: Any) -> Array:
        return end - state - length * rate(end, u, _within(time, length, 1))[:n]

    given = y[:n], u, jnp.asarray(time, float), jnp.asarray(length, float)
    held = jax.lax.stop_gradient(given)
    end, _ = _newton(lambda end: euler_misses(end, *held), held[0], PREDICTIONS)
    found = _newton(lambda flat: misses(flat.reshape(n, 3), *held).ravel(), end.repeat(3), CORRECTIONS)
    flat, factors = jax.lax.stop_gradient(found)
    stages = flat.reshape(n, 3)
    for _ in range(2):
        stages -= _substituted(factors, misses(stages, *given).ravel()).reshape(n, 3)
    if len(y) == n:
        return stages[:, -1]
    return jnp.concatenate([stages[:, -1], y[n:] + length * rates(stages, u, time, length)[n:] @ _RADAU[-1]])


def _newton(function: Callable[[Array], Array], start: Array, iterations: int) -> tuple[Array, Array]:
    """Where the iterations end, and the factors of the last one's matrix."""

    def iterate(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, missed = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(carry[0])
        factors = _factored(matrix)
        return carry[0] - _substituted(factors, missed), factors

    return jax.lax.fori_loop(0, iterations, iterate, (start, jnp.eye(len(start))))


def _factored(matrix: Array) -> Array:
    """L and U in one matrix, with the inverse of each pivot. With no pivoting, the kernels can skip its zeros."""
    if len(matrix) == 1:
        return 1 / matrix
    inverse = 1 / matrix[:1, :1]
    row, column = matrix[:1, 1:], matrix[1:, :1] * inverse
    return jnp.block([[inverse, row], [column, _factored(matrix[1:, 1:] - column * row)]])


def _substituted(factors: Array, right: Array) -> Array:
    places = jnp.arange(len(right))

    def forward(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        k, column = inputs
        return x - jnp.where(places > k, column, 0.0) * x[k], None

    def backward(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        k, column = inputs
        solved = x[k] * column[k]
        return jnp.where(places == k, solved, x - jnp.where(places < k, column, 0.0) * solved), None

    halfway = jax.lax.scan(forward, right, (places, factors.T))[0]
    return jax.lax.scan(backward, halfway, (places, factors.T), reverse=True)[0]


def _within(time: Any, length: Any, node: float) -> Array:
    return jnp.asarray(time + length * (INSIDE + (1 - 2 * INSIDE) * node), float)


METHODS: dict[str, Callable[[Rate, int, Array, Array, Any, Any], Array]] = {
    "euler": partial(_explicit, ((0, 1),)),
    "rk4": partial(_explicit, ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6))),
    "implicit": _radau,
}
"""Each takes the rate, the size of the state, y, u, the time and the step's length. Checkpoints hold their places, so
new ones go last."""


def amplification(integrator: Integrator, z: np.ndarray) -> np.ndarray:
    """What a step of RK4 or Radau makes of exp(z), which is how a mode grows in it."""
    z = z / integrator.substeps
    if integrator.method == "implicit":
        return (np.polyval([3, 24, 60], z) / np.polyval([-1, 9, -36, 60], z)) ** integrator.substeps
    return (np.polyval([1, 4, 12, 24, 24], z) / 24) ** integrator.substeps
