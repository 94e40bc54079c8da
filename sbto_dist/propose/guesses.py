"""Guesses, for the local solver and for the sampler's source. They need not be feasible, nor follow the dynamics.

Controls are drawn round the problem's own guess. The states are their rollout, bent so that it ends on the
goal. Where rollouts run away, some of the states go straight to the goal instead.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import checks, lanes
from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.problem import Problem, validation
from sbto_dist.propose.goals import bends
from sbto_dist.propose.needs import sizes_for_phases
from sbto_dist.solver.scaling import probe, typical
from sbto_dist.solver.shooting import Shooting
from sbto_dist.transcription.bounds import squashed, unsquash
from sbto_dist.transcription.model import Model
from sbto_dist.transcription.plans import Plans, put, take

SCATTERS = ((1.0, 0.0), (0.1, 0.5), (0.3, 1.0), (0.1, 0.1), (0.1, 1.5), (0.1, 0.5), (0.3, 1.0), (0.3, 3.0))
"""The size of the prior's noise and of the slow waves. Mirrored pairs of guesses take them in turn."""
UNSTABLE = 100.0
"""A rollout that reaches this many times further in its second half than in its first is running away."""
WAVES = 6
AT_THE_GOAL = 0.01
"""Of how far a row moves with the states' sizes."""
STRAIGHT = 6
"""The straight line's place among the guesses: that of the drawn one which is most like it."""


class GuessRange(NamedTuple):
    low: np.ndarray
    """With `high`, the range of the controls and then the parameters. At first it is their bounds."""
    high: np.ndarray
    pinned: np.ndarray
    """Which states go straight to the goal, rather than follow the dynamics."""
    states: np.ndarray
    """How far each state typically moves under the drawn controls."""
    least: np.ndarray
    """The sizes that phases call for."""


def first_range(
    shooting: Shooting, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> GuessRange:
    """The range with the fewest pinned states whose rollouts stay tame."""
    x0, horizon = shooting.problem.x0, shooting.model.horizon
    plans = _resting(shooting.problem, low, high, np.resize(SCATTERS, (16, 2)), 1.0, rng)
    otherwise = np.where(x0 != 0, np.abs(x0), 1.0)
    for kind in ("none", "those of the goal", "all"):
        pinned, line = np.full(len(x0), kind == "all") & _stated(shooting.problem), plans.states
        if kind != "none":
            bent, read = bends(shooting, plans, otherwise)
            pinned, line = pinned | read, line + bent
        states, motions = _rollouts(shooting, plans, np.where(pinned, line, np.nan))
        reaches = np.abs(states - x0)
        halfway, far = (typical(reaches[:, :end].max(axis=1), 0.0) for end in (horizon // 2 + 2, None))
        running_away = np.any((halfway > 0) & (far > UNSTABLE * halfway))
        if np.isfinite(motions).all(axis=(1, 2)).mean() >= 0.75 and not running_away:
            break
    far = np.where(pinned, typical(np.abs(motions), 0.0) * horizon**0.5, far)
    sizes = np.where(far > 0, far, otherwise)
    least = sizes_for_phases(shooting.problem, plans._replace(states=states), sizes)
    return GuessRange(low, high, pinned, np.maximum(sizes, least), least)


def draw_guesses(
    shooting: Shooting,
    span: GuessRange,
    count: int,
    width: float,
    rng: np.random.Generator,
    scatters: Any = SCATTERS,
    line: bool = False,
) -> Plans:
    """`width` multiplies the `scatters`. With `line`, one guess has no scatter, and all its states go straight."""
    padded = count + count % 2
    plans = _resting(shooting.problem, span.low, span.high, np.resize(scatters, (padded // 2, 2)), width, rng)
    n, ramp = shooting.model.state_dim, np.linspace(0, 1, shooting.model.horizon + 1)[:, None]
    plain = (np.arange(padded) == STRAIGHT) & line
    if line:
        still = _resting(shooting.problem, span.low, span.high, np.zeros((1, 2)), 0.0, rng)
        plans = put(plans, plain, take(still, [0]))
    # Nearby ends may have different nearest goals, as the two ways up of a pendulum do.
    held = span.pinned | plain[:, None]
    jitter = 0.1 * span.states * ~held[:, None] * rng.standard_normal((padded, 1, n))
    near = plans._replace(states=plans.states + ramp * jitter)
    bent, read = bends(shooting, near, span.states)
    # One pair in five goes straight to the goal, which serves where no rollout comes near it. With no goal it
    # stays at x0, which serves where every rollout leaves for another equilibrium.
    pinned = held | ((read | ~read.any()) & (np.arange(padded) // 2 % 5 == 3)[:, None])
    lines = np.where(read, near.states + bent, plans.states)
    targets = np.where((pinned & _stated(shooting.problem))[:, None], lines, np.nan)
    plans = plans._replace(states=_rollouts(shooting, plans, targets)[0])
    return take(plans._replace(states=plans.states + bends(shooting, plans, span.states)[0]), slice(count))


def goal_states(
    shooting: Shooting, span: GuessRange, count: int, rng: np.random.Generator, width: float = 1.0
) -> np.ndarray:
    """States that meet the terminal constraints, as far as any were found. What those leave free is scattered."""
    plans = draw_guesses(shooting, span, count, width, rng, line=True)
    equality = np.array(shooting.stage("end").layout.equality, bool)
    ends = shooting.states(plans, 0.0)[:, -1:]
    rows, slopes, _ = probe(shooting, "end", ends, ends[:, :, :0], plans.queries)
    sizes = np.abs(slopes[:, 0, :, : len(span.states)]) @ span.states
    met = np.all(np.where(equality, np.abs(rows[:, 0]), rows[:, 0]) <= AT_THE_GOAL * sizes, axis=1)
    return plans.states[met | ~met.any(), -1]


def prior_spread(problem: Problem) -> np.ndarray:
    spread = 1.0 if problem.prior_std is None else problem.prior_std
    return checks.per_entry("prior_std", spread, problem.control_dim)


def _resting(
    problem: Problem,
    low: np.ndarray,
    high: np.ndarray,
    scatters: np.ndarray,
    width: float,
    rng: np.random.Generator,
) -> Plans:
    """A mirrored pair for each of the `scatters`, so that no side is favoured. The states stay at the start."""
    horizon, m, half = problem.horizon, problem.control_dim, len(scatters)
    noise, correlation = rng.standard_normal((half, horizon, m)), float(problem.prior_correlation)
    for t in range(1, horizon if correlation else 0):
        noise[:, t] = correlation * noise[:, t - 1] + (1 - correlation**2) ** 0.5 * noise[:, t]
    # Slow waves reach much further than white noise does.
    cosines = np.cos(np.pi * np.outer(np.arange(horizon) / horizon, np.arange(WAVES)))
    waves = cosines @ rng.normal(size=(half, WAVES, m)) / WAVES**0.5
    rough, slow = scatters.T[:, :, None, None]
    offsets = width * prior_spread(problem) * (rough * noise + slow * waves)
    raw = np.stack([offsets, -offsets], axis=1).reshape(2 * half, horizon, m)
    if problem.initial_controls is not None:
        raw += unsquash(low[:m], high[:m], problem.initial_controls)
    normal = np.repeat(0.5 * width * rng.standard_normal((half, len(low) - m)), 2, axis=0)
    states = np.broadcast_to(problem.x0, (2 * half, horizon + 1, len(problem.x0)))
    parameters = parameters_at(low[m:], high[m:], normal)
    if (embedding := problem.embedding) and embedding.free_start:
        first, states = embedding.parameters + np.arange(n := embedding.states), states.copy()
        sides = low[m + first], high[m + first]
        parameters[:, first] = squashed(*sides, unsquash(*sides, problem.x0[:n]) + normal[:, first])
        states[:, 1:, :n] = parameters[:, None, first]
    return Plans(states, squashed(low[:m], high[:m], raw), parameters).posed(problem.query)


def _stated(problem: Problem) -> np.ndarray:
    """Which states are the user's. The others always follow their dynamics."""
    return np.arange(len(problem.x0)) < (problem.embedding.states if problem.embedding else np.inf)


def parameters_at(low: np.ndarray, high: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """Within their range. A positive one, such as a duration, may be anywhere in several decades."""
    positive = (low > 0) & (high < np.inf)
    ends = [np.where(positive, np.log(np.where(positive, end, 1.0)), end) for end in (low, high)]
    parameters = squashed(ends[0], ends[1], raw)
    parameters[..., positive] = np.exp(parameters[..., positive])
    return np.clip(parameters, low, high)


def _rollouts(shooting: Shooting, plans: Plans, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states, and how far the dynamics would move them at each step. A state follows its target,
    unless that is NaN. A rollout that blows up stays where it last was."""
    x0, inputs = shooting.problem.x0, (plans.controls, plans.constants, targets[:, 1:])
    states, motions = in_batches(partial(_roll, shooting.model, x0), inputs)
    return np.concatenate([plans.states[:, :1], states], axis=1), motions


@partial(compiled, static_argnums=(0,))
def _roll(model: Model, x0: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, ...]:
    controls, parameters, targets = (jnp.moveaxis(each, 0, -1) for each in inputs)
    carry = jnp.broadcast_to(x0[:, None], targets.shape[1:]), parameters
    results = lanes.scan(partial(_step, model), (), carry, np.arange(model.horizon), (controls, targets))[1]
    return tuple(jnp.moveaxis(each, -1, 0) for each in results)


def _step(model: Model, _: Any, carry: Any, t: Array, inputs: Any) -> tuple[Any, Any]:
    (x, parameters), (u, target) = carry, inputs
    reached = validation.call(model.dynamics, jnp.concatenate([x, parameters]), u, t)
    finite = jnp.all(jnp.abs(reached) < 1e100)
    next_state = jnp.where(jnp.isnan(target), jnp.where(finite, reached, x), target)
    return (next_state, parameters), (next_state, jnp.where(finite, reached - x, jnp.nan))
