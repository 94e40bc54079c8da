"""The O(T) projector, for constraints that are the outputs of a recursion over time.

A stage maps (state x, decision w) to (next state, rows). Linearised, that is
dx' = A dx + B dw and y = C dx + D dw. J J' is the covariance of y when dw is white noise, so a
Kalman filter factorises it, and a disturbance smoother applies the pseudo-inverse of J.

When the next state is just a copy of part of the decision (A = 0, as in double shooting), J J' is
block tridiagonal and the same recursion is its block Cholesky factorisation.

Inside this module arrays have time first and the batch last, as `lanes.scan` wants them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist import lanes
from sbto_dist.geometry.base import Correction, Frame
from sbto_dist.geometry.elimination import Elimination, back_substitute, eliminate_gram, forward_substitute

StageMap = Callable[[Any, Any, Array, Array], tuple[Array, Array]]
"""(shared, this step's data, state, decision) -> (next state, rows), for one sample."""


class StageFactors(NamedTuple):
    """What the filter keeps of each step."""

    state: Array
    decision: Array
    elimination: Elimination


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stagewise:
    """A point is T decisions end to end, then `tail` more numbers. Its rows are ordered alike.

    `terminal` is one more stage, with the tail as its decision and `()` as its data.
    A row that is zero with its derivative (a waypoint, at other steps) is passed over.
    """

    stage: StageMap = field(metadata={"static": True})
    terminal: StageMap = field(metadata={"static": True})
    tail: int = field(metadata={"static": True})
    shared: Any
    steps: Any
    """A pytree whose leaves have one entry a step."""
    initial: Array

    def split(self, flat: Array, tail: int | None = None) -> tuple[Array, Array]:
        """(B, T k + tail) -> (T, k, B) and (1, tail, B). The inverse of `join`."""
        horizon = len(jax.tree.leaves(self.steps)[0])
        path = flat.shape[1] - (self.tail if tail is None else tail)
        return flat[:, :path].T.reshape(horizon, path // horizon, len(flat)), flat[:, path:].T[None]

    def start(self, batch: int) -> Array:
        return jnp.broadcast_to(self.initial[:, None], (len(self.initial), batch))

    def forward(self, rule: Callable[..., Any], carry: Any, path: Any, last: Any) -> tuple[Any, Any]:
        """Scan `rule(stage, shared, carry, data, x)` over the steps and then the terminal stage."""
        carry, along = lanes.scan(partial(rule, self.stage), self.shared, carry, self.steps, path)
        return along, lanes.scan(partial(rule, self.terminal), self.shared, carry, (), last)[1]

    def backward(self, rule: Callable[..., Any], carry: Any, path: Any, last: Any) -> tuple[Any, Any]:
        """As `forward`, from the terminal stage to the first step."""
        carry, final = lanes.scan(partial(rule, self.terminal), self.shared, carry, (), last)
        _, along = lanes.scan(partial(rule, self.stage), self.shared, carry, self.steps, path, reverse=True)
        return along, final

    def along(self, rule: Callable[..., Any], point: Array) -> tuple[Any, Any]:
        """`forward` from the initial state, through the decisions of these points."""
        return self.forward(rule, self.start(len(point)), *self.split(point))

    def residual(self, point: Array) -> Array:
        return join(*self.along(_roll, point))

    def linearize(self, point: Array, damping: Array | None = None) -> Frame:
        batch, size = len(point), len(self.initial)
        damping = jnp.zeros(batch) if damping is None else damping
        carry = self.start(batch), jnp.zeros((size, size, batch)), jnp.zeros((size, batch)), damping
        (rows, path), (last_rows, last) = self.forward(_factor, carry, *self.split(point))
        pivots = join(path.elimination.pivots, last.elimination.pivots)
        return Frame(point, join(rows, last_rows), pivots, (path, last))

    def correct(self, frame: Frame, vector: Array, offset: Array) -> Correction:
        zero = jnp.zeros((len(self.initial), len(vector)))
        tail = frame.factors[1].elimination.pivots.shape[1]
        inputs = zip(frame.factors, self.split(vector), self.split(offset, tail), strict=True)
        innovations = self.forward(_filter, zero, *inputs)
        path, last = self.backward(_smooth, zero, *zip(frame.factors, innovations, strict=True))
        return Correction(vector - join(path[0], last[0]), join(path[1], last[1]))


def join(*parts: Array) -> Array:
    """Arrays (T, k, B) -> one array (B, sum of T k)."""
    return jnp.concatenate([p.reshape(p.shape[0] * p.shape[1], p.shape[2]) for p in parts]).T


def product(left: Array, right: Array) -> Array:
    """A small matrix product that XLA can fuse."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _roll(stage: StageMap, shared: Any, state: Array, data: Any, decision: Array) -> tuple[Array, Array]:
    return stage(shared, data, state, decision)


def _factor(stage: StageMap, shared: Any, carry: Any, data: Any, decision: Array) -> tuple[Any, Any]:
    # `gross` is the state's variance before the last rows were taken out: the scale of its rounding.
    state, covariance, gross, damping = carry
    size = len(state)

    def outputs(inputs: Array) -> tuple[Array, tuple[Array, Array]]:
        following, rows = stage(shared, data, inputs[:size], inputs[size:])
        return jnp.concatenate([rows, following]), (following, rows)

    jacobian, (following, rows) = jax.jacfwd(outputs, has_aux=True)(jnp.concatenate([state, decision]))
    by_state, by_decision = jacobian[:, :size], jacobian[:, size:]
    covariance = jnp.tril(covariance) + jnp.tril(covariance, -1).T
    joint = product(product(by_state, covariance), by_state.T) + product(by_decision, by_decision.T)
    count = len(rows)
    sizes = jnp.sum(by_state**2 * gross, axis=1) + jnp.sum(by_decision**2, axis=1)
    damped = joint + jnp.diag(jnp.concatenate([jnp.full(count, damping), jnp.zeros(size)]))
    elimination, covariance = eliminate_gram(damped, count, sizes)
    carry = (following, covariance, jnp.abs(jnp.diag(joint)[count:]), damping)
    return carry, (rows, StageFactors(state, decision, elimination))


def _filter(stage: StageMap, shared: Any, deviation: Array, data: Any, inputs: Any) -> tuple[Array, Array]:
    factors, vector, offset = inputs
    at = factors.state, factors.decision
    _, (following, rows) = jax.jvp(partial(stage, shared, data), at, (deviation, vector))
    joint = jnp.concatenate([rows + offset, following])
    innovation, deviation = forward_substitute(factors.elimination, joint)
    return deviation, innovation


def _smooth(stage: StageMap, shared: Any, costate: Array, data: Any, inputs: Any) -> tuple[Array, Any]:
    factors, innovation = inputs
    multipliers = back_substitute(factors.elimination.columns, innovation, costate)
    _, transpose = jax.vjp(partial(stage, shared, data), factors.state, factors.decision)
    costate, normal = transpose((costate, multipliers))
    return costate, (normal, multipliers)
