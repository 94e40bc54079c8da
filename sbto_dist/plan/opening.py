"""The rungs that find a problem's first plans, and correct its scales by them."""

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.plan.expansion import from_a_tree, from_guesses, from_the_line, unless_jumping
from sbto_dist.plan.ladder import Attempt
from sbto_dist.propose.guesses import STRAIGHT
from sbto_dist.propose.proposal import Proposal
from sbto_dist.propose.survey import Survey
from sbto_dist.solver.scaling import extents, measure_scales, typical
from sbto_dist.transcription.plans import Plans, put, take

WIDTHS = (0.1, 3.0, 0.01, 10.0)
"""Of the scatter, in its first width. They are tried while no guess can be made feasible."""
FAR_BEYOND = 30
"""Where the goal is so many times further than the scatter reaches, the units are much smaller than the problem."""
FIRST_EXPANSIONS, RESCALINGS = 3, 4
ROUNDS, TREES, EACH, ALIKE = 3, 2, 4, 0.05
"""In a world: at most so many rounds, of so many trees, which give so many guesses each. The rounds end once two trees
have each led to a plan within this share of the best cost."""
MISJUDGED, SUSPECT = 100.0, 10.0
"""If a variable's scale is wrong by the first factor, the plans are solved again in better ones. The second is
enough where the guesses disagree, as a poor scale may be why."""
AGREEING, SAME_COST = 0.75, 0.005
"""The guesses agree if the first share of them ends within the second of the best cost."""
RIVALS = 2.0
"""Plans within this many best costs of the best set the sizes, so that other routes stay in range."""
IDLE = 1e-6
"""A plan that moves a variable by less than this share of its scale says nothing of its size."""


def trapped(at: Attempt) -> bool:
    return at.unsolved() and at.survey.probe.obstacles


def may_grow_back(at: Attempt) -> bool:
    return at.unsolved() and at.ladder.config.search.rounds > 0 and at.survey.probe.reversible


def first_trees(at: Attempt) -> Attempt:
    """In the scales that their guesses show. If they lead to no plan the units may be why; cheap guesses tell."""
    bests, trees = list[float](), at
    for first in range(0, ROUNDS * TREES, TREES):
        grown = [at.ladder.kind.tree(at.prompt._replace(number=first + i)).guesses for i in range(TREES)]
        if not (chosen := [take(each, slice(EACH)) for each in grown if each]):
            break
        guesses = concatenate(chosen).posed(at.query)
        trees = trees if first else in_scales_of(at, guesses, typical(extents(guesses), at.survey.sizes))
        trees = trees.solving(Proposal(guesses), from_a_tree)
        costs = trees.plans.outcome.feasible_costs[-len(guesses.states) :]
        bests += map(
            np.min, np.split(costs, np.cumsum([len(each.states) for each in chosen[:-1]], dtype=int))
        )
        best, second, *_ = sorted([*bests, np.inf])
        if np.isfinite(second) and second <= best + ALIKE * abs(best):
            break
    return at if trees.unsolved() else trees


def in_scales_of(at: Attempt, guesses: Plans, sizes: np.ndarray) -> Attempt:
    """Those of trees."""
    scales = measure_scales(at.solver.shooting, guesses, sizes)
    return at.surveyed(at.survey._replace(scales=scales, by_trees=True))


def first_guesses(at: Attempt) -> Attempt:
    return _guessed(at, at.survey, at.survey.guesses)


def trees_from_a_trap(at: Attempt) -> Attempt:
    for number in range(FIRST_EXPANSIONS * (at.ladder.config.search.rounds > 0)):
        if at.unsolved():
            at = at.solving(at.ladder.kind.first_tree(at.prompt._replace(number=number)), from_a_tree)
    return at


def patient_line(at: Attempt) -> Attempt:
    """It may only have been slow, and not trapped."""
    return at.solving(Proposal(take(at.survey.guesses, [STRAIGHT])), from_the_line)


def other_widths(at: Attempt) -> Attempt:
    """The first that succeeds; or else the one that came nearest, unless obstacles are the likelier cause."""
    first, rng, tried = at.survey, at.prompt.rng, [at]
    beyond = float(np.max(first.sizes[: len(first.span.states)] / first.span.states))
    span = first.widened(beyond, rng) if beyond > FAR_BEYOND else first.span
    for share in (1.0,) * (beyond > FAR_BEYOND) + WIDTHS:
        survey = Survey.of(at.solver.shooting, span, share * first.width, rng, False)._replace(
            probe=first.probe
        )
        tried.append(_guessed(at, survey, survey.guesses))
        if not tried[-1].unsolved():
            return tried[-1]
    misses = [np.nan_to_num(each.plans.outcome.violation, nan=np.inf).min() for each in tried]
    return at if first.probe.obstacles else tried[np.argmin(misses)]


def may_be_misjudged(at: Attempt) -> bool:
    return not (at.survey.by_trees or trapped(at))


def better_scales(at: Attempt) -> Attempt:
    for _ in range(RESCALINGS):
        if not (better := _second_look(at)):
            break
        at = better
    return at


def _guessed(at: Attempt, survey: Survey, guesses: Plans) -> Attempt:
    at = at.surveyed(survey)
    solved = unless_jumping(at, from_guesses(at, guesses), STRAIGHT)
    survey = survey._replace(success=float(solved.outcome.feasible.mean()), by_trees=False)
    return at.surveyed(survey)._replace(solved=solved)


def _second_look(at: Attempt) -> Attempt | None:
    """New guesses and the best plan, solved in the sizes of the best plans. None if those sizes are much like the
    old scales, or do not help."""
    (plans, first), before = at.plans, at.survey.sizes
    costs = first.feasible_costs
    best = take(
        plans, np.lexsort((first.violation, costs))[: max(_near_best(costs, costs.min(), RIVALS).sum(), 1)]
    )
    used = extents(best).max(axis=0)
    if not np.isfinite(used).all() or not used.any():
        return None
    # A variable that these plans hardly use may be needed by others, so it shrinks only with the rest, or to one.
    sizes = np.maximum(used, np.minimum(before * np.clip(np.max(used / before), IDLE, 1.0), 1.0))
    misjudged = _differ(sizes, before, MISJUDGED).any()
    doubted = 0 < _near_best(costs, costs.min()).mean() < AGREEING
    if doubted:
        # A steady control hardly moves, but a scale up to its level is not too large.
        padding = best.states.shape[2], best.parameters.shape[1]
        levels = np.pad(np.abs(best.controls).max(axis=(0, 1)), padding)
        sizes = np.where(used > IDLE * before, np.maximum(used, np.minimum(levels, before)), sizes)
    if not (wrong := _differ(sizes, before, SUSPECT if doubted else MISJUDGED)).any():
        return None
    survey = at.survey.rescaled(best, sizes, wrong, at.prompt.rng)
    again = _guessed(at, survey, put(survey.guesses, [0], take(best, [0])))
    second = again.plans.outcome
    if first.converged.any() > second.converged.any() or first.feasible.any() > second.feasible.any():
        return None
    least = min(costs.min(), second.feasible_costs.min())
    more_agree = _near_best(second.feasible_costs, least).sum() > _near_best(costs, least).sum()
    return again if misjudged or more_agree else None


def _near_best(costs: np.ndarray, best: float, share: float = SAME_COST) -> np.ndarray:
    return np.isfinite(costs) & (costs <= best + share * abs(best))


def _differ(one: np.ndarray, other: np.ndarray, factor: float) -> np.ndarray:
    return (one > factor * other) | (other > factor * one)
