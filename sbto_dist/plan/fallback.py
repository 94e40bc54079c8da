"""For a query that the draws fail: why it is impossible, if that is plain, and otherwise the whole search."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sbto_dist.config import Config
from sbto_dist.errors import NoStart, ProblemError
from sbto_dist.lanes.compiling import compiled, concatenate
from sbto_dist.plan.archive import with_routes
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.search import Search
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.problem.validation import call
from sbto_dist.solver.local import Solved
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


def searched(problem: ParametricProblem, config: Config, diagnostics: dict[str, Any]) -> Solved:
    """`config.samples` plans, as `solve` finds them with no training."""
    polisher, search = Polisher(problem, config), Search(1)
    archive = polisher.first_archive(None)
    while not polisher.survey.terrain.convex and (at := search.next_round(config.search, archive, False)):
        findings, old = [polisher.explore(at, chunk) for chunk in range(config.search.sweeps)], archive
        if solved := [finding.solved for finding in findings if finding.solved]:
            archive = polisher.filed(archive, concatenate(solved))
        search = search.after(findings, old, archive)
    if archive is None:
        raise NoStart(f"no feasible plan was found for this query. {search.account()}".strip())
    diagnostics |= {"fallback": True, "sweeps": len(search.blames)}
    samples = polisher.untrained(0, config.samples, archive._replace(leads=True))
    return with_routes(samples, polisher.filed(archive, samples) or archive, config.finishing.tolerance)
