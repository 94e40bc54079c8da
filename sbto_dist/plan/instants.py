"""Whether plans are clear of their worlds at every instant. The rows know a few pairs at a few points; this, all.

A part of a step is clear if the gaps at its ends leave no room to touch on the way. If they do, it is cut up.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import compiled, in_batches, in_float64
from sbto_dist.problem import Problem
from sbto_dist.problem.bodies import Gap
from sbto_dist.problem.clear import Clearing
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.propose.guesses import parameters_at
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.continuous import states_at
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans, take

CUTS, ROUNDS = 4, 10
"""An interval becomes so many, and so often. The last are a millionth of a step."""
MOST_INTERVALS = 200
"""For each step of a plan, in one round. A plan that needs more slides along an obstacle, and counts as touching."""
SWERVE = 0.25
"""Of its second difference, a point strays this far from the chords of an interval's halves: twice a parabola's."""
PROBED = 128
"""The states in one compiled call."""
SLACK, DIGITS = 1e-8, 1e-15
"""A gap may be short by the first, and by the second times the size of the coordinates."""


def clearings(problem: Problem) -> list[Clearing]:
    """Frozen. A problem with none is not traced for this."""
    some = any(isinstance(each, Clearing) for each in problem.constraints)
    return [each for each in freeze(problem).constraints if isinstance(each, Clearing)] if some else []


@in_float64
def require_clear_start(problem: Problem) -> None:
    """One that is only within the margin is planned from."""
    if not (watched := clearings(problem)):
        return
    low, high = problem.parameter_bounds or np.zeros((2, 0))
    # A body that a parameter shapes may be clear for another value of it.
    x = np.hstack(
        [np.tile(problem.x0, (3, 1)), parameters_at(low, high, np.outer([-9, 0, 9], np.ones(len(low))))]
    )
    for clearing in watched:
        gap, watch = _gaps(clearing, x), clearing.watch
        if (depth := -gap.size.max() - watch.margin) > _slack(gap).max():
            pair = watch.figure.pair(int(gap.part[1]), int(gap.obstacle[1]), watch.world.broad_phase.name_of)
            raise ProblemError(
                f"the start breaks constraint '{clearing.name}': {pair} overlap by {depth:.3g}"
            )


def touching(
    problem: Problem, plans: Plans, judged: Any, allowance: Allowance | None
) -> dict[str, np.ndarray]:
    """For each `Clear`, which of the `judged` plans break it."""
    if not (judged.any() and (watched := clearings(problem))):
        return {}
    found, model, rows = {}, build_model(problem), np.flatnonzero(judged)
    allowance = allowance or Allowance.none(model)
    granted = {block.name: limits.max() for block, limits in allowance.by_block(model)}
    for clearing in watched:
        name, eased = str(clearing.name), np.arange(problem.horizon) < allowance.steps
        found[name] = np.zeros(len(judged), bool)
        found[name][rows] = _touching(problem, clearing, take(plans, rows), granted[name] * eased)
    return found


def _touching(problem: Problem, clearing: Clearing, plans: Plans, granted: np.ndarray) -> np.ndarray:
    count, horizon, travel = len(plans.states), problem.horizon, clearing.watch.figure.travel
    touched, steps = np.zeros(count, bool), np.arange(count * horizon)
    starts, width = np.zeros(len(steps)), 1.0
    given = np.tile(granted, (count, 1))
    for turn in range(ROUNDS):
        places, width = np.linspace(0, width, 2 * CUTS + 1), width / CUTS
        numbers = steps.repeat(len(places))
        states = states_at(problem, plans, numbers, (starts[:, None] + places).ravel())
        gap = _gaps(clearing, np.hstack([states, plans.parameters[numbers // horizon]]))
        gap = Gap(*(part.reshape(len(steps), len(places), *part.shape[1:]) for part in gap))
        if not turn:
            # A start within the margin may stay as near as it is, for its first step.
            within = np.minimum(-gap.size[::horizon, 0], clearing.watch.margin)
            given[:, 0] = np.maximum(given[:, 0], within)
        sizes, moves = gap.size + _slack(gap) + given.ravel()[steps, None], np.diff(gap.witnesses, axis=1)
        touched[steps[~(sizes >= 0).all(axis=1)] // horizon] = True

        spare = SWERVE * travel(moves[:, 1::2] - moves[:, ::2]).repeat(2, axis=1)
        a, b, length, rounding = (
            sizes[:, :-1] - spare,
            sizes[:, 1:] - spare,
            travel(moves),
            gap.rounding[:, 1:],
        )
        clear = (a + b >= length) | (rounding + np.minimum(a, b) >= np.hypot(rounding, length / 2))
        old, cut = np.nonzero(~(clear[:, ::2] & clear[:, 1::2]))
        touched |= np.bincount(steps[old] // horizon, minlength=count) > MOST_INTERVALS * horizon
        going = ~touched[steps[old] // horizon]
        steps, starts = steps[old][going], (starts[old] + cut * width)[going]
        if not len(steps):
            break
    touched[steps // horizon] = True
    return touched


def _slack(gap: Gap) -> np.ndarray:
    return SLACK + DIGITS * np.abs(gap.witnesses[..., :3]).max(axis=-1)


def _gaps(clearing: Clearing, x: np.ndarray) -> Gap:
    found: Any = in_batches(partial(_probed, clearing.probe), x, PROBED)
    return Gap(*found[:, :4].T, found[:, 4:])  # type: ignore[call-arg]


@partial(compiled, static_argnums=(0,))
def _probed(probe: Snapshot, x: Array) -> Array:
    return jax.vmap(probe)(x)
