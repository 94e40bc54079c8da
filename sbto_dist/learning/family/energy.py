"""For adjoint matching: the gradient of a plan's energy, in which the constraints and the dynamics are penalties."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.problem.validation import call
from sbto_dist.propose.codec import coefficients_of
from sbto_dist.propose.conditional import FamilySetup
from sbto_dist.solver.shooting import Scales
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.model import Model, build_model
from sbto_dist.transcription.plans import Plans

ALLOWED = 0.02
"""The violation, in its row's scale, that costs half a unit of energy."""
LARGEST_FORCE = 2.0
"""On any entry."""


def forces(
    problem: ParametricProblem, setup: FamilySetup, points: np.ndarray, plans: Plans, temperature: float
) -> np.ndarray:
    """At `points`, whose plans these are: minus the gradient of the energy less the Gaussian's, clipped."""
    slopes_at = partial(_gradients, build_model(problem), setup.scales, np.float64(temperature))
    gradient = in_batches(slopes_at, plans)
    # The transform is orthogonal but for a factor, so it carries gradients as it carries plans.
    slopes = coefficients_of(problem, gradient)
    slopes[:, : problem.horizon * (len(problem.x0) + problem.control_dim)] *= problem.horizon
    found = np.nan_to_num(points - slopes * setup.codec.spread, posinf=0, neginf=0)
    largest = np.abs(found).max(axis=1, keepdims=True)
    return (found * LARGEST_FORCE / np.maximum(largest, LARGEST_FORCE)).astype(np.float32)


@partial(compiled, static_argnums=(0,))
def _gradients(model: Model, scales: Scales, temperature: Array, plans: Plans) -> Plans:
    return jax.vmap(jax.grad(partial(_energy, model, scales, temperature)))(plans)


def _energy(model: Model, scales: Scales, temperature: Array, plan: Plans) -> Array:
    seen = jnp.hstack([plan.states, jnp.tile(plan.parameters, (model.horizon + 1, 1))])
    path, end = (seen[:-1], plan.controls, jnp.arange(model.horizon)), (seen[-1:],)
    pairs = jnp.hstack([plan.controls[:-1], seen[2:, -model.query_dim :]]), plan.controls[1:]
    costs = ((model.running_cost, path), (model.terminal_cost, end), (model.smoothness_cost, pairs))
    cost = sum(jax.vmap(partial(call, function))(*at).sum() for function, at in costs if function is not None)
    defects = jax.vmap(partial(call, model.dynamics))(*path) - plan.states[1:]
    squares = jnp.sum((defects / scales.states[: model.state_dim]) ** 2)
    for blocks, at, sizes, active in (
        (model.path, path, scales.path_rows, model.active()),
        (model.terminal, end, scales.end_rows, np.ones((1, len(model.terminal)))),
    ):
        starts = np.cumsum([0, *(block.size for block in blocks)])
        for index, block in enumerate(blocks):
            rows = jax.vmap(partial(call, block.function))(*at) / sizes[starts[index] : starts[index + 1]]
            squares += jnp.sum(active[:, index, None] * (jnp.maximum(rows, 0) if block.strict else rows) ** 2)
    return cost / temperature + squares / (2 * ALLOWED**2)
