"""The finish in MuJoCo: each plan's controls are played there, and a plan that then misses is corrected there."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.compiling import compiled, concatenate, in_batches
from sbto_dist.physics.dynamics import MeanOverSubsteps
from sbto_dist.plan.routes import originals
from sbto_dist.problem import Problem
from sbto_dist.problem.validation import call
from sbto_dist.solver.local import LocalSolver
from sbto_dist.solver.options import TIGHTEN, SolverOptions
from sbto_dist.solver.scaling import scales_of
from sbto_dist.solver.shooting import Shooting
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.model import Model, build_model, forced_violation, without_stand_in
from sbto_dist.transcription.plans import Plans, put, take
from sbto_dist.transcription.verdict import Verdict, judge

BATCH = 32
CORRECTED = 8
"""The most distinct plans that are solved again in the engine, where each takes seconds."""
NEARLY = 1e-4
"""A plan that misses by less is only tightened, and is still an optimum."""


class Played(NamedTuple):
    plans: Plans
    """With MuJoCo's states."""
    verdict: Verdict
    status: Any


def in_mujoco(
    problem: Problem,
    plans: Plans,
    hopeful: np.ndarray,
    status: np.ndarray,
    polished: bool,
    allowance: Allowance | None,
) -> Played:
    """`hopeful` plans were feasible for the solver. Those that are `polished` may be solved again, copies as one."""
    native = without_stand_in(problem)
    if not problem.query_dim:
        # A stand-in in float32 has rounded it.
        plans = plans._replace(states=put(plans.states, np.s_[:, 0], problem.x0))
    play = partial(_played, native, allowance)
    played, shooting = play(plans, status), partial(Shooting.of, eased=allowance)

    def failing() -> np.ndarray:
        measures = played.verdict.measures
        return np.flatnonzero(hopeful & ~measures.feasible & np.isfinite(measures.costs + measures.residuals))

    def keeping(rows: np.ndarray, again: Played) -> Played:
        mended = again.verdict.measures.feasible
        return put(played, rows[mended], take(again, mended))

    if not len(rows := failing()):
        return played
    scales = scales_of(shooting(problem), take(plans, hopeful))
    if native is not problem:
        # Open loop, a system may magnify what the solver left of its defects.
        tight = LocalSolver(shooting(problem), scales).run(take(plans, rows), TIGHTEN).plans
        played = keeping(rows, play(tight, status[rows]))
    if not len(rows := failing()):
        return played
    costs, misses = played.verdict.measures.costs[rows], played.verdict.measures.residuals[rows]
    leaders = originals(plans.seen[rows], np.asarray(costs)) if polished else np.arange(len(rows))
    chosen = np.array(sorted({*leaders}, key=costs.__getitem__)[:CORRECTED])
    solver = LocalSolver(shooting(native), scales, CORRECTED)
    starts, settled = take(plans, rows[chosen]), status[rows[chosen]]
    if polished and len(far := np.flatnonzero(misses[chosen] > NEARLY)):
        solved = solver.run(take(starts, far), SolverOptions(iterations=60).nearby())
        starts, settled = put((starts, settled), far, (solved.plans, solved.outcome.status))
    again = play(solver.run(starts, TIGHTEN).plans, settled)
    members, places = np.nonzero(leaders[:, None] == chosen)
    return keeping(rows[members], take(again, places))


def _played(problem: Problem, allowance: Allowance | None, plans: Plans, status: np.ndarray) -> Played:
    model, count = build_model(problem), len(plans.states)
    parts = [_rollouts(model, take(plans, slice(first, first + BATCH))) for first in range(0, count, BATCH)]
    plans, substep_costs = concatenate(parts)
    verdict = judge(
        model, plans.seen, plans.controls, forced_violation(problem, model), False, allowance=allowance
    )
    finite = np.isfinite(plans.states).all(axis=(1, 2))
    costs: Any = np.where(finite, verdict.measures.costs + substep_costs, np.nan)
    measures = verdict.measures._replace(costs=costs, feasible=verdict.measures.feasible & np.isfinite(costs))
    return Played(plans, verdict._replace(measures=measures), status)


def _rollouts(model: Model, plans: Plans) -> tuple[Plans, np.ndarray]:
    """And the running cost of each, if that is taken at every substep."""
    dynamics: Any = model.dynamics
    count, starts = dynamics.count, plans.states[:, 0]
    played = dynamics.play(starts, plans.constants, plans.controls.repeat(count, 1), 1)
    states = np.concatenate([starts[:, None], played], axis=1)
    costs = np.zeros(len(states))
    if isinstance(model.running_cost, MeanOverSubsteps):
        visited = states[:, :-1].reshape(len(states), model.horizon, count, -1)
        costs = in_batches(partial(_substep_costs, model.running_cost.cost), (visited, plans.controls), BATCH)
    return plans._replace(states=states[:, ::count]), costs


@partial(compiled, static_argnums=(0,))
def _substep_costs(cost: Any, plans: tuple[Array, Array]) -> Array:
    def of_step(states: Array, u: Array, t: Array) -> Array:
        return jax.vmap(lambda x: call(cost, x, u, t))(states).mean()

    return jax.vmap(jax.vmap(of_step), (0, 0, None))(*plans, jnp.arange(plans[1].shape[1])).sum(axis=1)
