"""A planner with no training: the functions are read and the scales measured, once."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.family.setup import solved_queries
from sbto_dist.notices import doing
from sbto_dist.plan.accuracy import refining, require_accuracy, require_stability, stabilised
from sbto_dist.plan.asking import guessed
from sbto_dist.plan.executor import Budget, Executor
from sbto_dist.plan.extrapolation import QueryRange
from sbto_dist.plan.kinds import QUERY, kind_for
from sbto_dist.plan.ladder import Ladder, Rung, climb
from sbto_dist.plan.search import Pursuit
from sbto_dist.planner import Planner
from sbto_dist.problem import Problem
from sbto_dist.problem.family import Family
from sbto_dist.propose.conditional import DRAWS
from sbto_dist.propose.expansions import cheap_guesses
from sbto_dist.propose.stock import Stock
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.options import HASTY
from sbto_dist.solver.scaling import scales_of
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.lifting import lift
from sbto_dist.transcription.plans import Plans, take

PATIENCE = 60
"""At the first try, as another query's plan is further from an optimum than a trained draw is."""
POOL = 128
"""A problem's cheap guesses are drawn once. A seed chooses among them."""
KEPT = 0.2
"""A problem's routes are kept if they cost at most this share more than its best."""


class PreparedPlanner(Planner):
    """It begins from the plans that its scales were measured on, and its further samples from cheap guesses."""

    @in_float64
    @doing("preparing")
    def __init__(self, subject: Problem | Family, config: Config) -> None:
        self._x0 = None if isinstance(subject, Family) else _stated_start(subject)
        family, measured = (
            (subject, _of_queries) if isinstance(subject, Family) else (_by_start(subject), _of_one)
        )
        lifted = stabilised(lift(family))
        kind = kind_for(lifted if isinstance(subject, Family) else freeze(subject))
        surveyed, scales, plans = refining(lifted, lambda own: measured(Ladder(own, config, kind)))
        problem: Any = surveyed.problem
        stock = Stock(len(plans.states), (HASTY._replace(patience=PATIENCE), surveyed.options))
        self._ready(Ladder(problem, config, kind, scales), stock, plans, QueryRange.of_any(problem))
        prompt = surveyed.attempt(rng_for(config.seed, Stream.GUESSES, 7)).prompt
        pool = None if self._x0 is None else cheap_guesses(POOL, prompt).guesses
        self._rungs = (*QUERY, Rung(partial(guessed, surveyed, pool)))

    def _vector(self, query: Any) -> np.ndarray:
        if self._x0 is not None and (query is None or (isinstance(query, Mapping) and not query)):
            return self._x0
        if self._x0 is not None and self._answering.chooses_its_start:
            raise InputError("this problem chooses its own start, within x0_bounds, so it takes no query")
        return super()._vector(query)


def _stated_start(problem: Problem) -> np.ndarray:
    return problem.x0[: problem.embedding and problem.embedding.states]


def _by_start(problem: Problem) -> Family:
    """Its own parts are traced here for good, so that a later change to what they read is not seen."""
    if problem.query_dim:
        raise ProblemError("this problem is one query of a family: give the Family to prepare")
    freeze(problem)
    start = _stated_start(problem)

    def build(x0: jax.Array) -> Problem:
        return replace(problem, x0=jnp.append(x0, problem.x0[len(start) :]))

    return Family(build, lambda _: {"x0": start})


def _of_one(ladder: Ladder) -> tuple[Ladder, Scales, Plans]:
    """The best routes that the search finds. They are only guesses, so a start past a constraint is let off."""
    problem = ladder.problem
    ladder = replace(ladder, eased=ladder.start.widest()) if ladder.start.broken else ladder
    require_accuracy(problem, ladder.first_plans)
    require_stability(problem, ladder.first_plans)
    at = climb(
        ladder.kind.search,
        Pursuit(ladder, Executor(), Budget(None), [], settled=True).filing(ladder.first_plans),
    )
    if (archive := at.archive) is None:
        raise ProblemError(f"no feasible plan was found to measure the scales on{at.account()}")
    plans = take(archive.solved.plans, slice(min(archive.within(KEPT), DRAWS)))
    return replace(ladder, eased=None) if ladder.eased else ladder, ladder.polisher.solver.scales, plans


def _of_queries(ladder: Ladder) -> tuple[Ladder, Scales, Plans]:
    plans = solved_queries(ladder, Executor())[0].plans
    return ladder, scales_of(Shooting.of(ladder.problem), plans), plans
