"""Many local optima from many guesses, with no sampler: the scales to solve in, and chunks of plans."""

from typing import NamedTuple

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.propose.convexity import ConvexityProbe
from sbto_dist.propose.guesses import Source, draw_guesses, first_source
from sbto_dist.propose.tree import Effort, style_of, sweep
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.lane import SolverOptions
from sbto_dist.solver.local import QUEUE, LocalSolver, Solved
from sbto_dist.solver.scaling import measure_scales, typical
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.plans import Plans, put, take

WIDTHS = (1.0, 0.1, 3.0, 0.01, 10.0)
"""Of the scatter. Later ones are tried while no guess can be made feasible."""
RESCALINGS = 4
MISJUDGED = 100.0
"""If a variable's scale is wrong by this factor, the plans are solved again in better ones."""
RESTARTS = 3
TRAPPED = 60
SWEPT_PATIENCE = 180
"""The iterations in which a cheap guess among obstacles, and one from a sweep, must come near feasibility."""
FIRST_SWEEPS = 3


class Survey(NamedTuple):
    """What is learned of a problem from its first guesses."""

    source: Source
    scales: Scales
    width: np.ndarray
    terrain: ConvexityProbe
    success: float = 0.0
    """The share of those guesses that led to a feasible plan."""


def survey(
    shooting: Shooting, aim: SolverOptions, width: float, rng: np.random.Generator, sweeps: bool = False
) -> tuple[Survey, Solved]:
    """Scales from the guesses, corrected by the plans that they lead to; and those plans, feasible or not.

    With `sweeps`, a few are made if every guess is trapped.
    """
    low, high = shooting.decision_bounds
    source = first_source(shooting, low, high, rng)
    tried: list[tuple[Survey, Solved]] = []
    shares = list(WIDTHS)
    while shares:
        share = shares.pop(0)
        guesses = draw_guesses(shooting, source, QUEUE, share * width, rng)
        sizes = _sizes(source, guesses)
        scales = _scales(shooting, guesses, sizes)
        terrain = tried[0][0].terrain if tried else ConvexityProbe(shooting, source, scales, guesses)
        solver = LocalSolver(shooting, scales)
        solved = solver.optimize(guesses, among_obstacles(aim, terrain))
        found = Survey(
            source, scales, np.array(share * width), terrain, float(solved.outcome.feasible.mean())
        )
        # A trap is likelier than wrong units, and quicker to rule out.
        for number in range(FIRST_SWEEPS * (sweeps and not tried and terrain.obstacles)):
            if solved.outcome.feasible.any():
                break
            if swept := sweep(terrain, style_of(number), Effort(), None, rng).guesses:
                solved = concatenate([solver.optimize(swept, aim._replace(patience=SWEPT_PATIENCE)), solved])
        tried.append((found, solved))
        if solved.outcome.feasible.any():
            break
        # Where the goal is far beyond what the scatter reaches, the units are much smaller than the problem.
        beyond = float(np.max(sizes[: len(source.states)] / source.states))
        if len(tried) == 1 and beyond > 30:
            source = first_source(shooting, *_widened(low, high, beyond), rng)
            shares.insert(0, share)
    found, solved = min(tried, key=lambda each: (not each[1].outcome.feasible.any(), _nearest(each[1])))
    if found.terrain.obstacles and not solved.outcome.feasible.any():
        return tried[0]
    for _ in range(RESCALINGS):
        better = _rescaled(shooting, found, solved, rng)
        if better is None:
            break
        guesses = draw_guesses(shooting, better.source, QUEUE, float(better.width), rng)
        again = LocalSolver(shooting, better.scales).optimize(guesses, aim)
        if any(
            old.any() and not new.any()
            for old, new in zip(solved.outcome[:2], again.outcome[:2], strict=True)
        ):
            # No plan converged in the new scales, or none was feasible, where one did before.
            break
        found, solved = better._replace(success=float(again.outcome.feasible.mean())), again
    return found, solved


def among_obstacles(aim: SolverOptions, terrain: ConvexityProbe) -> SolverOptions:
    """There, a guess that is not feasible soon is most likely trapped."""
    return aim._replace(patience=TRAPPED) if terrain.obstacles else aim


def scales_of(shooting: Shooting, plans: Plans) -> Scales:
    """For plans that are near their optima. A variable that they hardly move takes its size from the others."""
    sizes = typical(_extents(plans), 0.0)
    return _scales(shooting, plans, np.where(sizes > 1e-6 * sizes.max(), sizes, min(sizes.max(), 1.0) or 1.0))


def restart_failures(
    solver: LocalSolver, solved: Solved, spare: Solved, aim: SolverOptions, rng: np.random.Generator
) -> Solved:
    """Solve again for each plan that has failed, from near a feasible one: one of these, or else a `spare`.

    A plan has failed if it is not feasible, or has stopped short of an optimum at over twice the best cost.
    """
    best = min(each.outcome.feasible_costs.min() for each in (solved, spare))

    def succeeded(outcome: Outcome) -> np.ndarray:
        return outcome.feasible & (outcome.converged | (outcome.cost - best <= abs(best)))

    for _ in range(RESTARTS):
        pool = solved if succeeded(solved.outcome).any() else spare
        good, bad = np.flatnonzero(succeeded(pool.outcome)), np.flatnonzero(~succeeded(solved.outcome))
        if not len(good) or not len(bad):
            break
        near, far = (take(pool.plans, rng.choice(good, len(bad))) for _ in range(2))
        again = solver.optimize(
            Plans(*(a + 0.02 * (b - a) for a, b in zip(near, far, strict=True))), aim.nearby()
        )
        outcome = again.outcome._replace(
            first_cost=solved.outcome.first_cost[bad], restarted=np.ones(len(bad), bool)
        )
        solved = put(solved, bad[outcome.feasible], take(again._replace(outcome=outcome), outcome.feasible))
    return solved


def _sizes(source: Source, guesses: Plans) -> np.ndarray:
    """Of each variable. A pinned state that is at its goal already has the size that the dynamics would give it."""
    extents, padding = _extents(guesses), (0, len(source.low))
    otherwise = np.pad(source.states, padding, constant_values=1.0)
    return typical(extents * (extents > 1e-3 * otherwise * np.pad(source.pinned, padding)), otherwise)


def _widened(low: np.ndarray, high: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The ranges, with each infinite end at this distance from the other end or from zero."""
    least = np.where(np.isfinite(low), low, np.minimum(high, 0) - size)
    return least, np.where(np.isfinite(high), high, np.maximum(low, 0) + size)


def _nearest(solved: Solved) -> float:
    return float(np.min(np.nan_to_num(solved.outcome.violation, nan=np.inf)))


def _extents(plans: Plans) -> np.ndarray:
    """(M, variables): how far each plan moves each state, control and parameter."""
    controls = np.maximum(np.ptp(plans.controls, axis=1), 0.1 * np.abs(plans.controls).max(axis=1))
    return np.hstack([np.ptp(plans.states, axis=1), controls, np.abs(plans.parameters)])


def _scales(shooting: Shooting, plans: Plans, sizes: np.ndarray) -> Scales:
    states, controls, parameters = np.split(
        sizes, np.cumsum([shooting.model.state_dim, shooting.model.control_dim])
    )
    return measure_scales(shooting, plans, np.concatenate([states, parameters]), controls)


def _rescaled(shooting: Shooting, old: Survey, solved: Solved, rng: np.random.Generator) -> Survey | None:
    """The survey that the best plans suggest, unless it is much like the old one."""
    outcome, n = solved.outcome, shooting.model.state_dim
    order = np.lexsort((np.where(outcome.feasible, outcome.cost, outcome.violation), ~outcome.feasible))
    best = take(solved.plans, order[: max(outcome.feasible.sum() // 4, 1)])
    before = np.concatenate([old.scales.states[:n], old.scales.controls, old.scales.states[n:]])
    used = _extents(best).max(axis=0)
    if not np.isfinite(used).all() or not used.any():
        return None
    # A variable that these plans hardly use may be needed by others, so it shrinks only with the rest, or to one.
    sizes = np.maximum(used, np.minimum(before * np.clip(np.max(used / before), 1e-6, 1.0), 1.0))
    wrong = (sizes > MISJUDGED * before) | (sizes < before / MISJUDGED)
    if not wrong.any():
        return None
    decisions = np.concatenate([best.controls, best.seen[:, 1:, n:]], axis=2)
    bounds = shooting.decision_bounds
    low = np.where(wrong[n:], np.maximum(bounds[0], decisions.min(axis=(0, 1)) - sizes[n:]), old.source.low)
    high = np.where(wrong[n:], np.minimum(bounds[1], decisions.max(axis=(0, 1)) + sizes[n:]), old.source.high)
    source = first_source(shooting, low, high, rng)
    guesses = draw_guesses(shooting, source, QUEUE, float(old.width), rng)
    scales = _scales(
        shooting, guesses, np.where(wrong, sizes, np.maximum(sizes, np.minimum(before, 10 * sizes)))
    )
    return Survey(source, scales, old.width, ConvexityProbe(shooting, source, scales, guesses))
