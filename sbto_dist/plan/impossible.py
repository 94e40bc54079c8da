"""Refusing at once a query that no plan can answer."""

from functools import partial

import jax
import numpy as np
from jax import Array

from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import compiled
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.problem.validation import call
from sbto_dist.transcription.bounds import squashed
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.model import build_model, control_bounds

TRIALS = 64


def require_a_way(problem: ParametricProblem) -> None:
    """Raise `ProblemError` if the start breaks an inequality by the same amount, whatever is decided."""
    model, rng = build_model(problem), np.random.default_rng(0)
    assert problem.parameter_bounds is not None
    controls, parameters = (
        squashed(low, high, rng.standard_normal((TRIALS, len(low))))
        for low, high in (control_bounds(problem), problem.parameter_bounds)
    )
    seen = np.hstack([np.tile(problem.x0, (TRIALS, 1)), parameters])
    for block, active in zip(model.path, model.active()[0], strict=True):
        if block.strict and active:
            rows = np.asarray(_rows(block.function, seen, controls))
            if len(missed := rows[0, (np.ptp(rows, axis=0) == 0) & (rows[0] > 1e-6)]):
                raise ProblemError(
                    f"the query is impossible: its start breaks {block.label} by {missed.max():.3g}"
                )


@partial(compiled, static_argnums=(0,))
def _rows(function: Snapshot, states: Array, controls: Array) -> Array:
    return jax.vmap(lambda x, u: call(function, x, u, 0))(states, controls)
