"""IPOPT or fatrop, restarted from one guess after another."""

from functools import cache

from benchmarks.peers.nlp import Nlp

EXACT = {"constr_viol_tol": 1e-10}
"""The equalities are tight, so that the controls replay."""
LIMIT = 0.25
"""One solve may take this share of the time."""


def restarted(solver, arena, **options):
    with arena.clock.stopped(compiling=True):
        stages = _stages(solver, arena.problem, **options)
    for plan in arena.guesses():
        for stage in stages:
            plan = stage.solve(plan, LIMIT * arena.seconds).plan
        yield plan.controls[None]


@cache
def _stages(solver, problem, **options):
    """A problem with a relaxation is solved in that form first, as ours is."""
    return [
        Nlp(solver, problem, EXACT | options, relaxed) for relaxed in [True] * bool(problem.relaxed) + [False]
    ]
