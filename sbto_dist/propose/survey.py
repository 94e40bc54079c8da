"""The first guesses at a problem, and the range and the scales that they show it to have."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.propose.convexity import ConvexityProbe
from sbto_dist.propose.first_trees import first_trees, for_trees
from sbto_dist.propose.guesses import STRAIGHT, GuessRange, draw_guesses, first_range
from sbto_dist.propose.through_phases import through_phases
from sbto_dist.propose.tree import Effort, expand
from sbto_dist.solver.local import HOPELESS, QUEUE, LocalSolver, Solved
from sbto_dist.solver.options import REPAIR, SolverOptions, Status
from sbto_dist.solver.scaling import extents, measure_scales, typical
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.diagnosis import require_derivatives
from sbto_dist.transcription.jumps import jump_warnings
from sbto_dist.transcription.plans import Plans, followed_by, put, take

WIDTHS = (1.0, 0.1, 3.0, 0.01, 10.0)
"""Of the scatter. Later ones are tried while no guess can be made feasible."""
RESCALINGS = 4
MISJUDGED, SUSPECT = 100.0, 10.0
"""If a variable's scale is wrong by the first factor, the plans are solved again in better ones. The second is
enough where the guesses disagree, as a poor scale may be why."""
AGREEING, SAME_COST = 0.75, 0.005
"""The guesses agree if the first share of them ends within the second of the best cost."""
RIVALS = 2.0
"""Plans within this many best costs of the best set the sizes, so that other routes stay in range."""
IDLE = 1e-6
"""A plan that moves a variable by less than this share of its scale says nothing of its size."""
TRAPPED = 60
"""The iterations in which a cheap guess among obstacles must come near feasibility."""
REPAIRING = 100
"""The iterations for that, of a guess with phases."""
FIRST_EXPANSIONS = 3


class Survey(NamedTuple):
    """What is learned of a problem from its first guesses."""

    span: GuessRange
    scales: Scales
    width: float
    probe: ConvexityProbe
    success: float = 0.0
    """The share of those guesses that led to a feasible plan."""
    by_trees: bool = False
    """Whether they were the guesses of trees, so that no cheap one has been tried."""


def survey(
    shooting: Shooting, options: SolverOptions, width: float, rng: np.random.Generator, search: bool = False
) -> tuple[Survey, Solved]:
    """Scales from the guesses, corrected by the plans that they lead to; and those plans, feasible or not.

    With `search`, a few trees are grown if every guess is trapped.
    """
    low, high = shooting.decision_bounds
    span = first_range(shooting, low, high, rng)
    tried: list[tuple[Survey, Solved]] = []
    shares = list(WIDTHS)
    while shares:
        share = shares.pop(0)
        guesses = draw_guesses(shooting, span, QUEUE, share * width, rng, line=True)
        sizes = _sizes(span, guesses)
        if shooting.problem.phases > 1:
            sizes = np.maximum(sizes, np.pad(span.states, (0, len(low))))
        scales = measure_scales(shooting, guesses, sizes)
        probe = tried[0][0].probe if tried else ConvexityProbe(shooting, span, scales, guesses)
        in_a_world = search and not tried and shooting.model.has_world and probe.reversible
        if in_a_world and (first := first_trees(probe, sizes, options, rng)):
            return Survey(span, first[0], width, probe, by_trees=True), first[1]
        solver = LocalSolver(shooting, scales)
        solved = unless_jumping(
            from_guesses(solver, guesses, among_obstacles(options, probe)), STRAIGHT, probe
        )
        found = Survey(span, scales, share * width, probe, float(solved.outcome.feasible.mean()))
        # A trap is likelier than wrong units, and quicker to rule out.
        for number in range(FIRST_EXPANSIONS * (search and not tried and probe.obstacles)):
            if solved.outcome.feasible.any():
                break
            if grown := (through_phases if shooting.model.phased else expand)(
                probe, number, Effort(), None, rng
            ).guesses:
                solved = concatenate(
                    [solver.optimize(grown.posed(shooting.problem.query), for_trees(options, probe)), solved]
                )
        if probe.obstacles and not (tried or solved.outcome.feasible.any()):
            # The straight line may only have been slow, and not trapped.
            patient = solver.optimize(take(guesses, [STRAIGHT]), options)
            solved = put(solved, [STRAIGHT], unless_jumping(patient, 0, probe))
        tried.append((found, solved))
        if solved.outcome.feasible.any():
            break
        # Where the goal is far beyond what the scatter reaches, the units are much smaller than the problem.
        beyond = float(np.max(sizes[: len(span.states)] / span.states))
        if len(tried) == 1 and beyond > 30:
            span = first_range(shooting, *_widened(low, high, beyond), rng)
            shares.insert(0, share)
    found, solved = min(tried, key=lambda each: (not each[1].outcome.feasible.any(), _nearest(each[1])))
    if found.probe.obstacles and not solved.outcome.feasible.any():
        return tried[0]
    for _ in range(RESCALINGS):
        if not (better := _second_look(found, solved, options, rng)):
            break
        found, solved = better
    return found, solved


def from_guesses(solver: LocalSolver, guesses: Plans, options: SolverOptions) -> Solved:
    """With phases they are made feasible first. Otherwise the cost shrinks the durations faster than the states can
    come to follow their dynamics."""
    if solver.shooting.problem.phases == 1:
        return solver.optimize(guesses, options)
    repaired = solver.run(guesses, REPAIR._replace(iterations=REPAIRING))
    if not (near := repaired.outcome.violation < HOPELESS).any():
        return solver.optimize(guesses, options._replace(patience=min(options.patience, 2 * REPAIRING)))
    failed = repaired.outcome._replace(status=np.full(len(near), Status.ABANDONED))
    return put(repaired._replace(outcome=failed), near, solver.optimize(take(repaired.plans, near), options))


@contextmanager
def naming_derivatives(shooting: Shooting) -> Iterator[None]:
    """If the block fails because JAX cannot differentiate a function, the error names it."""
    try:
        yield
    except (ValueError, TypeError, NotImplementedError):
        require_derivatives(shooting.model)
        raise


def among_obstacles(options: SolverOptions, probe: ConvexityProbe) -> SolverOptions:
    """There, a guess that is not feasible soon is most likely trapped."""
    return options._replace(patience=TRAPPED) if probe.obstacles else options


def unless_jumping(solved: Solved, line: int, probe: ConvexityProbe) -> Solved:
    """The straight line has no side to fall to where it meets an obstacle head on, and may jump it. That is no plan."""
    plans, outcome = solved
    suspect = probe.obstacles and outcome.feasible[line]
    if not (suspect and jump_warnings(probe.shooting.model, plans.seen[line], plans.controls[line])):
        return solved
    feasible, status = put((outcome.feasible, outcome.status), line, (False, Status.ABANDONED))
    return Solved(plans, outcome._replace(feasible=feasible, status=status))


def _sizes(span: GuessRange, guesses: Plans) -> np.ndarray:
    """Of each variable. A pinned state that is at its goal already has the size that the dynamics would give it."""
    moves, padding = extents(guesses), (0, len(span.low))
    otherwise = np.pad(span.states, padding, constant_values=1.0)
    return typical(moves * (moves > 1e-3 * otherwise * np.pad(span.pinned, padding)), otherwise)


def _widened(low: np.ndarray, high: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The ranges, with each infinite end at this distance from the other end or from zero."""
    least = np.where(np.isfinite(low), low, np.minimum(high, 0) - size)
    return least, np.where(np.isfinite(high), high, np.maximum(low, 0) + size)


def _nearest(solved: Solved) -> float:
    return float(np.min(np.nan_to_num(solved.outcome.violation, nan=np.inf)))


def _near_best(costs: np.ndarray, best: float, share: float = SAME_COST) -> np.ndarray:
    return np.isfinite(costs) & (costs <= best + share * abs(best))


def _second_look(
    old: Survey, solved: Solved, options: SolverOptions, rng: np.random.Generator
) -> tuple[Survey, Solved] | None:
    """New guesses and the best plan, solved in the sizes of the best plans. None if those sizes are much like the
    old scales, or do not help."""
    first, before = solved.outcome, old.scales.sizes(old.probe.shooting.model.state_dim)
    costs = first.feasible_costs
    order = np.lexsort((first.violation, costs))
    best = take(solved.plans, order[: max(_near_best(costs, costs.min(), RIVALS).sum(), 1)])
    used = extents(best).max(axis=0)
    if not np.isfinite(used).all() or not used.any():
        return None
    # A variable that these plans hardly use may be needed by others, so it shrinks only with the rest, or to one.
    sizes = np.maximum(used, np.minimum(before * np.clip(np.max(used / before), IDLE, 1.0), 1.0))
    misjudged = _differ(sizes, before, MISJUDGED).any()
    doubted = 0 < _near_best(costs, costs.min()).mean() < AGREEING
    if doubted:
        # A steady control hardly moves, but a scale up to its level is not too large.
        levels = np.pad(
            np.abs(best.controls).max(axis=(0, 1)), (best.states.shape[2], best.parameters.shape[1])
        )
        sizes = np.where(used > IDLE * before, np.maximum(used, np.minimum(levels, before)), sizes)
    wrong = _differ(sizes, before, SUSPECT if doubted else MISJUDGED)
    if not wrong.any():
        return None
    new = _rescaled(old, best, sizes, wrong, rng)
    guesses = put(new.probe.guesses, [0], take(best, [0]))
    again = from_guesses(
        LocalSolver(new.probe.shooting, new.scales), guesses, among_obstacles(options, new.probe)
    )
    again = unless_jumping(again, STRAIGHT, new.probe)
    second = again.outcome
    if first.converged.any() > second.converged.any() or first.feasible.any() > second.feasible.any():
        return None
    least = min(costs.min(), second.feasible_costs.min())
    if not misjudged and _near_best(costs, least).sum() >= _near_best(second.feasible_costs, least).sum():
        return None
    return new._replace(success=float(second.feasible.mean())), again


def _differ(one: np.ndarray, other: np.ndarray, factor: float) -> np.ndarray:
    return (one > factor * other) | (other > factor * one)


def _rescaled(
    old: Survey, best: Plans, sizes: np.ndarray, wrong: np.ndarray, rng: np.random.Generator
) -> Survey:
    """With the `wrong` variables at these `sizes`, and guessed round their values in the `best` plans."""
    shooting = old.probe.shooting
    n = shooting.model.state_dim
    before = old.scales.sizes(n)
    decisions = followed_by(best.controls, best.parameters)
    bounds = shooting.decision_bounds
    low = np.where(wrong[n:], np.maximum(bounds[0], decisions.min(axis=(0, 1)) - sizes[n:]), old.span.low)
    high = np.where(wrong[n:], np.minimum(bounds[1], decisions.max(axis=(0, 1)) + sizes[n:]), old.span.high)
    span = first_range(shooting, low, high, rng)
    guesses = draw_guesses(shooting, span, QUEUE, old.width, rng, line=True)
    sizes = np.where(wrong, sizes, np.maximum(sizes, np.minimum(before, 10 * sizes)))
    scales = measure_scales(shooting, guesses, sizes)
    return Survey(span, scales, old.width, ConvexityProbe(shooting, span, scales, guesses))
