"""The planar half-cheetah runs as fast as it can for 3 s: the suite's Run reward, smoothed."""

from dataclasses import dataclass

from jax import Array

from sbto_dist import Problem
from sbto_dist.tasks.suite import DEFAULTS, EARLIER, Engine, ramp, run_problem, suite_model, tuning
from sbto_dist.tasks.task import Task

SPEED, STEP = 10.0, 0.002
FORWARD_VELOCITY = 9


@dataclass(frozen=True)
class Options:
    horizon: int = 150
    engine: Engine = "auto"


def reward(x: Array) -> Array:
    return ramp(x[FORWARD_VELOCITY] / SPEED, softness=0.05)


def build(options: Options) -> Problem:
    spec = suite_model("cheetah")
    return run_problem(spec, options.horizon, STEP, reward, effort=0.002, engine=options.engine)


TUNING = tuning(1000, learning_rate=9e-4, smoothing=0.7, chunk_size=64, batch_size=128)
TASK = Task(Options, build, DEFAULTS, tuning=TUNING, earlier=EARLIER)
