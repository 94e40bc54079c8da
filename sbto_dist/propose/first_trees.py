"""The first plans in a world. There a cheap guess is slow to fail, and a tree is quick to grow."""

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.propose.convexity import ConvexityProbe
from sbto_dist.propose.expansions import grow
from sbto_dist.propose.tree import PATIENCE, Effort
from sbto_dist.solver.local import LocalSolver, Solved
from sbto_dist.solver.options import SolverOptions
from sbto_dist.solver.scaling import extents, measure_scales, typical
from sbto_dist.solver.shooting import Scales
from sbto_dist.transcription.plans import take

ROUNDS, TREES, EACH = 3, 2, 4
"""At most so many rounds, of so many trees, which give so many guesses each."""
ALIKE = 0.05
"""Of the best cost. The rounds end once two trees have each led to a plan that is this near it."""


def for_trees(options: SolverOptions, probe: ConvexityProbe, share: float = 1.0) -> SolverOptions:
    """With this share of the usual patience. In a world, a plan that slides along a wall is not waited for."""
    outrun = options.outrun / (1 + probe.shooting.model.has_world)
    return options._replace(patience=share * PATIENCE, outrun=outrun)


def first_trees(
    probe: ConvexityProbe, sizes: np.ndarray, options: SolverOptions, rng: np.random.Generator
) -> tuple[Scales, Solved] | None:
    """With the scales that their guesses show. `sizes` are for the variables that those do not move.

    None if they lead to no plan. The units may be why, which cheap guesses will show.
    """
    found, bests, solver = list[Solved](), list[float](), None
    for first in range(0, ROUNDS * TREES, TREES):
        grown = [grow(probe, first + number, Effort(), None, rng).guesses for number in range(TREES)]
        if not (chosen := [take(each, slice(EACH)) for each in grown if each]):
            break
        guesses = concatenate(chosen)
        if solver is None:
            scales = measure_scales(probe.shooting, guesses, typical(extents(guesses), sizes))
            solver = LocalSolver(probe.shooting, scales)
        found.append(solver.optimize(guesses, for_trees(options, probe)))
        ends = np.cumsum([len(each.states) for each in chosen])
        bests += [costs.min() for costs in np.split(found[-1].outcome.feasible_costs, ends[:-1])]
        best, second, *_ = sorted([*bests, np.inf])
        if np.isfinite(second) and second <= best + ALIKE * abs(best):
            break
    return (solver.scales, concatenate(found)) if solver and min(bests) < np.inf else None
