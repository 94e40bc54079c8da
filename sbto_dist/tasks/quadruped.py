"""The quadruped runs along x for 3 s and stays upright: the suite's Move reward, smoothed."""

from dataclasses import dataclass

from jax import Array

from sbto_dist import Problem
from sbto_dist.tasks.suite import DEFAULTS, EARLIER, Engine, ramp, run_problem, suite_model, tuning
from sbto_dist.tasks.task import Task

SPEED, STEP = 5.0, 0.005
FORWARD_VELOCITY = 23
CONTACT = {
    "contact_stiffness": 7.0,
    "contact_damping": 0.0,
    "joint_stiffness": 4.0,
    "joint_damping": 0.0,
    "slip_prediction": 0.75,
}
"""The toes are light: they sink with less stiffness, and chatter with more."""


@dataclass(frozen=True)
class Options:
    horizon: int = 150
    engine: Engine = "auto"


def uprightness(x: Array) -> Array:
    """The vertical part of the torso's own up direction, from its quaternion."""
    return 1 - 2 * (x[..., 4] ** 2 + x[..., 5] ** 2)


def reward(x: Array) -> Array:
    return (1 + uprightness(x)) / 2 * ramp((1 + x[FORWARD_VELOCITY] / SPEED) / 2, softness=0.1)


def build(options: Options) -> Problem:
    spec = suite_model("quadruped", lambda part: part.name.startswith(("wall", "terrain", "ball", "eye")))
    return run_problem(spec, options.horizon, STEP, reward, effort=0.06, engine=options.engine, **CONTACT)


SAMPLER = DEFAULTS["sampler"] | {"smoothing": 0.7, "learning_rate": 2.5e-3}
TUNING = tuning(420, learning_rate=1.2e-3)
TASK = Task(Options, build, DEFAULTS | {"epochs": 800, "sampler": SAMPLER}, tuning=TUNING, earlier=EARLIER)
