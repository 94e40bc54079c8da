"""Time-varying feedback gains along a plan, from the solver's own Riccati recursion."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.compiling import compiled
from sbto_dist.errors import RunError
from sbto_dist.optimize import interior_point, sweeps
from sbto_dist.optimize.lane import Aim
from sbto_dist.optimize.local import LocalSolver
from sbto_dist.optimize.program import Program
from sbto_dist.transcription.plans import Plans

DAMPINGS = np.geomspace(1e-9, 1e6, 16)
TOLERANCE = 1e-3
"""The barrier is left at this share of the cost, so that a control near its bound still responds."""


def feedback_gains(solver: LocalSolver, plan: Plans, converged: bool) -> np.ndarray:
    """(T, m, n) for one plan, with its parameters held.

    At an optimum they are the derivative of the optimal control by the state. Elsewhere the constraints'
    multipliers are unknown, and their curvature is left out.
    """
    shooting, scales = solver.shooting, solver.scales
    aim = Aim(tolerance=TOLERANCE, iterations=100 * converged).nearby()
    programs = solver.program, shooting.program(scales, feedback=True)
    variables = shooting.variables(plan, scales, aim.kink_width)
    step = shooting.kinds.index("step")
    scaled, convex = jax.device_get(_gains(step, *programs, variables, jax.tree.map(np.float64, aim)))
    if not convex.any():
        raise RunError("this plan has no feedback gains: its derivatives are not finite")
    n, gains = shooting.model.state_dim, np.zeros((*plan.controls.shape[1:], shooting.model.state_dim))
    gains[:, np.less(*shooting.bounds("step"))] = scaled[convex.argmax(), :, :, :n]
    return gains * scales.controls[:, None] / scales.states[:n]


@partial(compiled, static_argnums=(0,))
def _gains(
    step: int, program: Program, tracking: Program, variables: list[Array], aim: Aim
) -> tuple[Array, Array]:
    """For each of the dampings, the scaled gains and whether they come from a convex problem."""
    iterates, lane = jax.lax.while_loop(
        lambda state: state[1].done[0] == 0,
        lambda state: interior_point.iterate(program, aim, *state),
        interior_point.blank(program, variables),
    )
    layout = program.segments[step].stage.layout
    response = partial(sweeps.policy_step, layout, variables[step].shape[2] - layout.states)
    slopes = jax.vmap(lambda policy: jax.jacfwd(response, 1)(policy, jnp.zeros(layout.states)))

    def damped(share: Array) -> tuple[Array, Array]:
        damping = share * lane.weights.size / program.steps
        policies, factored = sweeps.factor(
            tracking, iterates, lane.weights._replace(damping=damping, compliance=0 * damping)
        )
        gains = slopes(policies[step][:, :, 0])
        return gains, (factored.convex[0] > 0) & jnp.isfinite(gains).all()

    return jax.lax.map(damped, DAMPINGS)
