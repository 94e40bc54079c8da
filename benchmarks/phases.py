"""The Split-S race beside IPOPT, and what an iteration costs against the count of phases. One core."""

import argparse
import json
import tempfile
import warnings
from contextlib import closing
from functools import partial

import jax
import numpy as np

import sbto_dist as sbto
from benchmarks.common import ask, timed, use_one_core
from benchmarks.growth import peak_megabytes
from benchmarks.peers.nlp import Nlp
from benchmarks.peers.transcription import Units
from benchmarks.results import Results, add_options, missing
from sbto_dist.config import Config
from sbto_dist.lanes.native import calling
from sbto_dist.plan.expansion import REPAIRING
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.propose.guesses import STRAIGHT, draw_guesses, first_range
from sbto_dist.solver.local import LocalSolver
from sbto_dist.solver.options import REPAIR, SolverOptions
from sbto_dist.solver.scaling import scales_of
from sbto_dist.solver.shooting import Shooting
from sbto_dist.tasks import race
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.plans import take
from tests.tasks.race_replay import flown

SEEDS, PHASES = (0, 1, 2), (2, 20, 200)
PEERS = "ipopt", "ipopt, repaired"
LIMIT, GOOD = 600.0, 17.65
"""IPOPT's seconds, and the race's time at which it stops trying."""
STEPS, ITERATIONS, TURNS = 10, 10, 25


def ours(problem, seed):
    seconds, result = timed(sbto.solve, problem, seed=seed, config=race.TASK.defaults)
    return {"seconds": seconds, "cost": float(result.costs[result.best])} | flown(
        result, race.SPLIT_S
    )._asdict()


def ipopt(problem, repaired):
    """In our scales, from our straight line and then from our other guesses, the calmest first."""
    ladder, spent, best = ladder_for(freeze(problem), Config()), 0.0, np.inf
    guesses, scales = ladder.survey.probe.guesses, ladder.survey.scales
    building, nlp = timed(Nlp, "ipopt", problem, {}, units=Units(scales.states, scales.controls))
    order = np.ptp(guesses.controls, axis=1).sum(axis=1).argsort()
    assert order[0] == STRAIGHT
    if repaired:
        guesses = ladder.polisher.solver.run(guesses, REPAIR._replace(iterations=REPAIRING)).plans
    with closing(nlp):
        for tries, index in enumerate(order, 1):  # noqa: B007
            found = nlp.solve(take(guesses, index), LIMIT - spent)
            spent, best = spent + found.seconds, min(best, found.cost if found.solved else np.inf)
            if best <= GOOD or spent >= LIMIT:
                break
    return {
        "seconds": spent,
        "cost": best,
        "tries": tries,
        "building": building,
        "evaluating": found.evaluating,
    }


def iterating(phases):
    """What makes some iterations of four plans, on a track of random waypoints."""
    rng = np.random.default_rng(0)
    track = " ".join(map(str, rng.uniform(0, 10, 3 * phases + 3)))
    shooting = Shooting.of(race.build(race.Options(track, horizon=STEPS * phases)))
    guesses = draw_guesses(shooting, first_range(shooting, *shooting.decision_bounds, rng), 4, 0.1, rng)
    solver = LocalSolver(shooting, scales_of(shooting, guesses), 4)
    return partial(solver.run, guesses, SolverOptions(iterations=ITERATIONS - 1, outrun=1))


def first_call(phases):
    run, calling.MOST_KEPT = iterating(phases), 0
    return {"compiling": timed(run)[0], "megabytes": peak_megabytes(run)}


def iteration_seconds():
    """The counts take turns, so that a change in the machine's speed falls on all."""
    runs = [*map(iterating, PHASES)]
    turns = [[timed(run)[0] for run in runs] for _ in range(1 + TURNS)][1:]
    return dict(zip(PHASES, np.median(turns, axis=0) / ITERATIONS, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--here", type=int, help=argparse.SUPPRESS)
    add_options(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    if arguments.here:
        return print(json.dumps(first_call(arguments.here)))
    use_one_core()
    results = Results("phases", arguments.results)
    keys = missing(results, arguments.again, [{"phases": count} for count in PHASES])
    seconds = iteration_seconds() if keys else {}
    for key in keys:
        with tempfile.TemporaryDirectory() as cache:
            first = ask("-m", "benchmarks.phases", "--here", key["phases"], SBTO_CACHE_DIR=cache)
        results.add(**key, **first, seconds=float(seconds[key["phases"]]))
    results, problem = Results("race", arguments.results), race.build(race.Options())
    keys = [
        *({"method": "ours", "seed": seed} for seed in SEEDS),
        *({"method": name, "seed": 0} for name in PEERS),
    ]
    for number, key in enumerate(missing(results, arguments.again, keys)):
        if not number and key["method"] == "ours":
            ours(problem, len(SEEDS))
        results.add(
            **key,
            **(
                ours(problem, key["seed"])
                if key["method"] == "ours"
                else ipopt(problem, key["method"] == PEERS[1])
            ),
        )


if __name__ == "__main__":
    main()
