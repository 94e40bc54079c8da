"""A scene of Dynobench (Ortiz de Haro and Hönig): reach the goal in the least time.

The duration is free, so the steps are not the benchmark's. The best plans are solved again at its step to be written.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import yaml
from jax import Array

from sbto_dist import (
    Inequality,
    Marker,
    Problem,
    ProblemError,
    Result,
    Scene,
    TerminalEquality,
    angle_difference,
    signed_distance,
)
from sbto_dist.tasks.dynobench_scene import ObstacleCourse, read_scene
from sbto_dist.tasks.task import Polish, Task, time_step

STEPS = (10, 1000)
"""The bounds of the duration, in the benchmark's steps."""
RETIMED_ROUTES, RIVAL = 4, 1.05
SPARE_STEPS = (0, 1, 2, 4, 8, 16)


@dataclass(frozen=True)
class Options:
    scene: str = ""
    """One of Dynobench's scene files."""
    clearance: float = 0.03
    """From obstacles, as the benchmark's own optimiser keeps."""
    horizon: int = 100


def resolve(options: Options) -> Options:
    if options.clearance < 0:
        raise ProblemError(f"task.clearance must not be negative, not {options.clearance}")
    return options


def clearances(world: ObstacleCourse, x: Any) -> Array:
    return jnp.concatenate([signed_distance(body, world.obstacles) for body in world.vehicle.bodies(x)])


def _wrapped(world: ObstacleCourse, x: Any, origin: Any = 0.0) -> Array:
    is_angle = np.isin(range(len(world.goal)), world.vehicle.angles)
    return jnp.where(is_angle, angle_difference(x, origin), x - origin)


def build(options: Options, fixed_step: bool = False) -> Problem:
    """Its parameter is the length of a step, so no function holds the horizon, and a new one needs no new kernels."""
    world = read_scene(resolve(options).scene)
    vehicle, n = world.vehicle, len(world.start)
    low, high = -np.array(vehicle.limits), np.array(vehicle.limits)
    if vehicle.tip is None:
        low[:2], high[:2] = world.low, world.high
    rules = {"obstacles": lambda x: options.clearance - clearances(world, x)} if world.obstacles else {}
    rules |= {"hitch": vehicle.rule} if vehicle.rule else {}
    ends = np.stack([world.start, world.goal])
    misses = {name: jax.jit(jax.vmap(rule))(ends) for name, rule in rules.items()}
    for name, values in (misses | {"state_bounds": np.maximum(low - ends, ends - high)}).items():
        if broken := [end for end, rows in zip(("start", "goal"), values, strict=True) if rows.max() > 1e-5]:
            raise ProblemError(f"the {broken[0]} of task.scene breaks constraint '{name}'")
    constraints: list[Any] = [TerminalEquality(lambda x: _wrapped(world, x[:n], world.goal), name="goal")]
    constraints += [Inequality(lambda x, u, t, rule=rule: rule(x), name=name) for name, rule in rules.items()]
    lengths = [
        vehicle.step if fixed_step else time_step(vehicle.step * count, options.horizon, 2) for count in STEPS
    ]
    position = vehicle.tip or (lambda states: states[..., :2])
    marks = [Marker(position(world.start), "start", "start"), Marker(position(world.goal), "goal", "goal")]
    return Problem(
        x0=world.start,
        horizon=options.horizon,
        control_dim=len(vehicle.controls[0]),
        dynamics=lambda x, u, t: x[:n] + x[n] * vehicle.rate(x[:n], u),
        running_cost=lambda x, u, t: x[n],
        constraints=constraints,
        control_bounds=vehicle.controls,
        state_bounds=(low, high),
        parameter_bounds=(lengths[:1], lengths[1:]),
        duration=lambda parameters: options.horizon * parameters[0],
        scene=Scene(
            position,
            [*world.obstacles, *marks],
            outline=lambda x, u: [body.outline() for body in vehicle.bodies(x)],
        ),
    )


def retimed(options: Options, result: Result, polish: Polish) -> Result:
    """The plan with the fewest of the benchmark's steps that the best routes lead to."""
    step, least = read_scene(options.scene).vehicle.step, result.costs[result.best]
    plans = [int(plan) for plan in result.leaders[:RETIMED_ROUTES] if result.costs[plan] < RIVAL * least]
    steps = max(math.ceil(result.times[result.best, -1] / step - 1e-6), 2)
    # Steps of about the right length have about the right error, so this finds how many are needed.
    fine = polish(build(replace(options, horizon=steps)), result, plans)
    steps = max(math.ceil(fine.times[fine.best, -1] / step - 0.1), 2)
    for count in (steps + more for more in SPARE_STEPS):
        with suppress(ProblemError):
            return polish(build(replace(options, horizon=count), fixed_step=True), fine, [fine.best])
    raise ProblemError(f"the best plan cannot be made feasible in steps of {step} s")


def write_plan(options: Options, result: Result, polish: Polish) -> dict[str, str]:
    """In Dynobench's format for a result."""
    plans = retimed(options, result, polish)
    states = np.asarray(_wrapped(read_scene(options.scene), plans.states[plans.best])).tolist()
    actions, cost = plans.controls[plans.best].tolist(), round(float(plans.times[plans.best, -1]), 6)
    plan = {"num_states": len(states), "states": states, "num_actions": len(actions), "actions": actions}
    document = {"cost": cost, "feasible": 1, "result": [plan]}
    text = yaml.safe_dump(document, default_flow_style=None, sort_keys=False, width=math.inf)
    return {"dynobench.yaml": text}


TASK = Task(Options, build, {"samples": 64, "epochs": 10}, resolve, write_plan)
