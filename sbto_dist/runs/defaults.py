"""The defaults that depend on what is sampled and how it is finished. Built-in tasks have their own."""

from collections.abc import Iterable
from typing import Any

from sbto_dist.config import BALANCED, PARTICLES
from sbto_dist.plan.kinds import kind_for
from sbto_dist.problem import Problem
from sbto_dist.settings import merge
from sbto_dist.tasks.task import THROUGH_CONTACT

PROBLEM_BY_FINISH = {"polish": {"epochs": 60, "sampler": BALANCED}}
"""Before the polish, the sampler need only find the basins, and keep them."""
PARTICLE_NUMBERS, FEWEST_PARTICLES = 2**20, 512
"""The states and controls of all the particles together. The SMC's time goes with those, so long plans get fewer."""

POLISHED_IN_A_WORLD = 16
"""Unless more is asked for. Hundreds, with their search, take twenty times as long and seldom have a cheaper plan."""
ASKING_FOR_MORE = frozenset({"samples", "epochs", "search"})

ROUGH_DEFAULTS = merge(THROUGH_CONTACT, {"epochs": 400, "finishing.iterations": 40})
SLOW_ROUGH_DEFAULTS = merge(ROUGH_DEFAULTS, {"epochs": 200, "sampler.chunk_size": 16})
"""Where some epochs, or all, are spent in MuJoCo's own engine."""


def defaults_by_finish(problem: object, quick: bool = True, stated: Iterable[str] = ()) -> dict[str, Any]:
    """A run that is not `quick` always trains. `stated` are the keys and sections that its user has given."""
    if not isinstance(problem, Problem):
        return PROBLEM_BY_FINISH
    rows: dict[str, dict[str, Any]] = {
        "rough": dict.fromkeys(("polish", "none"), ROUGH_DEFAULTS),
        "slow and rough": dict.fromkeys(("polish", "none"), SLOW_ROUGH_DEFAULTS),
        # Every Jacobian is by differences, so an epoch is dear.
        "by differences": {"polish": {"epochs": 0 if quick else 4, "samples": 32, "sampler": BALANCED}},
        # A simulation is too dear for thousands of particles.
        "simulated": PROBLEM_BY_FINISH,
    }
    # With no finish, the sampler's law is the answer.
    particles = PARTICLE_NUMBERS // (problem.horizon * (len(problem.x0) + problem.control_dim))
    unfinished = {"none": {"sampler.particles": min(max(particles, FEWEST_PARTICLES), PARTICLES)}}
    if quick and ASKING_FOR_MORE.isdisjoint(stated):
        few = {"polish": {"finishing": {"polished": POLISHED_IN_A_WORLD}}}
        rows["in a world"] = merge(PROBLEM_BY_FINISH, few) | unfinished
    return rows.get(kind_for(problem).defaults, PROBLEM_BY_FINISH | unfinished)


TARGET_DEFAULTS: dict[str, Any] = {
    "temperature": 1.0,
    "finish": "refine",
    "sampler": {
        "chunk_size": 128,
        "steps": 100,
        "noise": 3.0,
        "final_noise": 0.45,
        "starts": 1024,
        "source_width": 2.0,
        "initial_temperature_ratio": 4.0,
        "annealing": 0.1,
        "bootstrap": 0.1,
        "updates": 32,
        "batch_size": 1024,
        "learning_rate": 2e-3,
        "depth": 3,
        "gated": True,
    },
}
"""A `Target` is small and its law is the answer, so it gets more paths and finer steps."""
TARGET_BY_FINISH = {
    "none": {"epochs": 180, "sampler": {"particles": PARTICLES}},
    "refine": {"epochs": 40},
    "polish": {"epochs": 40},
}

FAMILY_DEFAULTS = {"epochs": 300, "samples": 32, "overlap": True, "checkpoint": {"epochs": 50}}
"""The samples of a family's run are the plans for one query, for its picture."""
CONTROLLER_DEFAULTS = {"epochs": 2000, "overlap": True, "checkpoint": {"epochs": 2000}}
"""An epoch takes some hundredths of a second, so it is the clock that calls for a checkpoint."""
