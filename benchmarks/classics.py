"""The textbook problems, warm and on one core: our whole public call against one solve of IPOPT or fatrop."""

import argparse
import warnings
from contextlib import closing
from dataclasses import replace
from functools import partial

import jax
import numpy as np

import sbto_dist as sbto
from benchmarks.common import timed, typical, use_one_core
from benchmarks.peers.nlp import SOLVERS, Nlp
from benchmarks.peers.transcription import Units
from benchmarks.results import Results, add_options, missing
from sbto_dist.config import Config
from sbto_dist.plan.distinct import distinct_plans
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.plans import Plans, take
from tests.classics import CLASSICS, DEGREE

STARTS = 32
LIMIT = 5.0
"""The seconds after which a peer has failed."""
FREE = np.nan
GOALS = {
    "bryson_denham": [0, -1],
    "brachistochrone": [10, 5, FREE],
    "moon_lander": [0, 0],
    "goddard": [FREE, FREE, 0.6],
    "cart_pole": [1, np.pi, 0, 0],
    "shuttle": [80000, FREE, 2500, -5 * DEGREE, FREE],
}
UNITS = {"shuttle": Units(states=[1e5, 1, 1e4, 1, 1], parameters=1e3)}
STEEP = 89 * DEGREE
HINTS = {
    "shuttle": (
        [17 * DEGREE, -44 * DEGREE],
        {"state_bounds": ([0, -STEEP, 1, -STEEP, -np.inf], [np.inf, STEEP, np.inf, STEEP, np.inf])},
    )
}
"""For a peer that fails: controls that glide best, and bounds that keep the dynamics defined."""


def conventional_guess(problem, goal, control=None):
    """States on the line to the goal, where a free one stays at its start. All else is in mid-range."""
    if control is None:
        control = np.mean(problem.control_bounds or np.zeros((2, problem.control_dim)), axis=0)
    return Plans(
        np.linspace(problem.x0, np.where(np.isnan(goal), problem.x0, goal), problem.horizon + 1),
        np.tile(control, (problem.horizon, 1)),
        np.mean(problem.parameter_bounds or np.zeros((2, 0)), axis=0),
    )


def ours(problem):
    solve = partial(sbto.solve, problem, epochs=0)
    result, one = solve(samples=STARTS), solve(samples=1)
    return {
        "seconds": typical(lambda: timed(solve, samples=STARTS)[0], 2.0),
        "cost": float(result.costs[result.best]),
        "converged": float(result.converged.mean()),
        "distinct": distinct_plans(result),
        "seconds_for_one": typical(lambda: timed(solve, samples=1)[0], 2.0),
        "cost_of_one": float(one.costs[one.best]),
    }


def prepared(problem):
    """And its best plan, which it begins from."""
    planner = sbto.prepare(problem)
    one, many = (planner.plan(samples=count) for count in (1, STARTS))
    return take(one.plans, one.best), {
        "prepared_one": typical(lambda: timed(planner.plan, samples=1)[0], 1.0),
        "prepared_cost_of_one": float(one.costs[one.best]),
        "prepared": typical(lambda: timed(planner.plan, samples=STARTS)[0], 2.0),
        "prepared_cost": float(many.costs[many.best]),
    }


def solver_alone(name):
    """With the functions traced and the scales measured, as the peers' are built beforehand."""
    with jax.enable_x64(True):
        ladder = ladder_for(freeze(CLASSICS[name].problem()), Config())
        guess = conventional_guess(ladder.problem, GOALS[name], *HINTS.get(name, ())[:1])
        one = partial(replace(ladder.polisher.solver, queue=1).optimize, take(guess, None), ladder.options)
        many = partial(ladder.polisher.solver.optimize, ladder.survey.probe.guesses, ladder.options)
        return {
            "cost_from_guess": float(one().outcome.feasible_costs[0]),
            "seconds_from_guess": typical(lambda: timed(one)[0], 0.5),
            "seconds_in_solver": typical(lambda: timed(many)[0], 0.5),
        }


def peer(solver, name, control=None, changes=None, guess=None):
    problem = CLASSICS[name].problem(**changes or {})
    guess = guess or conventional_guess(problem, GOALS[name], control)
    with closing(Nlp(solver, problem, {}, units=UNITS.get(name))) as nlp:
        found = nlp.solve(guess, LIMIT)
        seconds = typical(lambda: nlp.solve(guess, LIMIT).seconds, 0.5) if found.solved else found.seconds
    return {"seconds": seconds, "cost": found.cost, "solved": found.solved, "status": found.status}


def measure(name):
    figures = {"optimum": CLASSICS[name].optimum, "ours": ours(CLASSICS[name].problem()) | solver_alone(name)}
    plan, own = prepared(CLASSICS[name].problem())
    figures["ours"] |= own
    for solver in SOLVERS:
        figures[solver] = peer(solver, name) | {"from_ours": peer(solver, name, guess=plan)}
        if not figures[solver]["solved"] and name in HINTS:
            figures[solver]["hinted"] = peer(solver, name, *HINTS[name])
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(CLASSICS), choices=CLASSICS)
    add_options(parser)
    arguments = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore")
    results = Results("classics", arguments.results)
    for key in missing(results, arguments.again, [{"problem": name} for name in arguments.problems]):
        results.add(**key, **measure(key["problem"]))


if __name__ == "__main__":
    main()
