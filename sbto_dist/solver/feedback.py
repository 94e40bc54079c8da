"""Time-varying feedback gains along a plan, from the solver's own Riccati recursion.

With no regularisation they are the derivative of the optimal control by the state. Those let an error grow for as
long as that is cheap, which nonlinear dynamics and saturated controls may not forgive. Regularisation adds a cost for
straying from the plan. So each of several amounts is simulated from shaken starts, and the best is kept.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.errors import RunError
from sbto_dist.lanes.compiling import compiled
from sbto_dist.solver import interior_point, passes
from sbto_dist.solver.local import LocalSolver
from sbto_dist.solver.options import SolverOptions
from sbto_dist.solver.program import Program, Stage
from sbto_dist.transcription.plans import Plans

REGULARISATIONS = np.array([1e-9, *np.geomspace(1e-3, 1e6, 10)])
TOLERANCE = 1e-3
"""The barrier is left at this share of the cost, so that a control near its bound still responds."""
SHAKES = np.geomspace(0.003, 0.03, 16)
"""The sizes of the starts' errors, in each state's scale. Each is tried with both signs."""
PENALTY = 100.0
"""For a constraint that the closed loop misses by its whole scale, in the cost's size."""


def feedback_gains(solver: LocalSolver, plan: Plans, converged: bool) -> np.ndarray:
    """(T, m, n) for one plan, with its parameters held.

    If the plan is no optimum, the constraints' multipliers are unknown, and their curvature is left out.
    """
    shooting, scales, n = solver.shooting, solver.scales, solver.shooting.model.state_dim
    options = SolverOptions(tolerance=TOLERANCE, iterations=100 * converged).nearby()
    programs = solver.program, shooting.program(scales, feedback=True)
    variables = shooting.variables(plan, scales, 0.0)
    shakes = np.random.default_rng(0).standard_normal((n, len(SHAKES))) * SHAKES
    shakes = np.pad(np.hstack([shakes, -shakes]), ((0, len(solver.program.start) - n), (0, 0)))
    numbers = jax.tree.map(np.float64, options)
    scaled, losses = jax.device_get(_try_regularisations(*programs, variables, numbers, shakes))
    if not np.isfinite(losses).any():
        raise RunError("this plan has no feedback gains: its derivatives are not finite")
    gains = np.zeros((*plan.controls.shape[1:], n))
    gains[:, np.less(*shooting.bounds("step"))] = scaled[losses.argmin(), :, :, :n]
    return gains * scales.controls[:, None] / scales.states[:n]


@compiled
def _try_regularisations(
    program: Program, tracking: Program, variables: list[Array], options: SolverOptions, shakes: Array
) -> tuple[Array, Array]:
    """For each regularisation, the scaled gains and their loss, which is infinite if the problem is not convex."""
    iterates, lane = jax.lax.while_loop(
        lambda state: state[1].running[0],
        lambda state: interior_point.iterate(program, options, *state),
        interior_point.blank(program, variables),
    )
    # The last two segments are the steps and the end.
    layout, size = program.segments[-2].stage.layout, lane.parameters.size
    response = partial(passes.policy_step, layout, variables[-2].shape[2] - layout.states)
    slopes = jax.vmap(lambda policy: jax.jacfwd(response, 1)(policy, jnp.zeros(layout.states)))

    def regularised(share: Array) -> tuple[Array, Array]:
        regularisation = share * size / program.steps
        parameters = lane.parameters._replace(regularisation=regularisation, compliance=0 * size)
        policies, factored = passes.factor(tracking, iterates, parameters)
        gains = slopes(policies[-2][:, :, 0]) * shakes.any(axis=1)
        zero = jnp.zeros(shakes.shape[1])
        carry = variables[-2][0, 0, : layout.states, None] + shakes, zero, zero
        for segment, plan, own in zip(
            program.segments[-2:], variables[-2:], (gains, gains[:1, :0]), strict=True
        ):
            shared, steps = (segment.shared, segment.limits), (segment.steps, plan[0], own)
            carry = lanes.scan(partial(_track, segment.stage), shared, carry, steps, ())[0]
        loss = jnp.nan_to_num((carry[1] - lane.measured.cost[0]) / size[0] + PENALTY * carry[2], nan=np.inf)
        usable = (factored.convex[0] > 0) & jnp.isfinite(gains).all()
        return gains, jnp.where(usable, jnp.minimum(loss, PENALTY).mean(), jnp.inf)

    return jax.lax.map(regularised, REGULARISATIONS)


def _track(stage: Stage, shared: Any, carry: Any, inputs: Any, _: Any) -> tuple[Any, tuple[()]]:
    (numbers, limits), (state, cost, worst), (step, plan, gains), layout = shared, carry, inputs, stage.layout
    control = jnp.clip(plan[layout.states :] + gains @ (state - plan[: layout.states]), *limits)
    outputs = stage(numbers, step, jnp.zeros(layout.kinks), state, control)
    missed = jnp.where(np.array(layout.equality, bool), jnp.abs(outputs.rows), outputs.rows).max(initial=0.0)
    return (outputs.next_state, cost + outputs.cost, jnp.maximum(worst, missed)), ()
