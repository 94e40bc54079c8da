"""The `dynobench` package's own scenes, dynamics and collision checker."""

from pathlib import Path
from typing import NamedTuple

import dynobench
import numpy as np
import yaml

PACKAGE = Path(dynobench.PKGDIR)


class Checked(NamedTuple):
    duration: float
    jump: float
    """The largest distance from a state to the one that the package's step gives."""
    ends: float
    """The larger distance from the start or the goal."""
    clearance: float
    beyond: float
    """How far a state or a control is outside its bounds."""

    @property
    def passed(self):
        return bool(self.jump < 1e-6 and self.ends < 1e-6 and self.clearance > 0 and self.beyond < 1e-8)


def scene_file(name):
    return PACKAGE / "envs" / f"{name}.yaml"


def robot_in(name):
    return dynobench.robot_factory_with_env(
        str(PACKAGE / "models" / f"{name.split('/')[0]}.yaml"), str(scene_file(name))
    )


def clearance(robot, state):
    """For some states in collision, the package never returns."""
    found = dynobench.CollisionOut()
    robot.collision_distance(np.asarray(state, float), found)
    return found.distance


def check(name, text):
    """A result file, for the scene of this name."""
    scene, robot = yaml.safe_load(scene_file(name).read_text()), robot_in(name)
    (plan,), (task,), bounds = yaml.safe_load(text)["result"], scene["robots"], scene["environment"]
    states, actions = np.array(plan["states"]), np.array(plan["actions"])
    step = 0.01 if name.startswith(("quad", "acrobot")) else 0.1
    low, high = robot.get_x_lb().copy(), robot.get_x_ub().copy()
    if not name.startswith("acrobot"):
        low[:2], high[:2] = bounds["min"], bounds["max"]
    beyond = [low - states, states - high, robot.get_u_lb() - actions, actions - robot.get_u_ub()]
    steps = zip(states[:-1], actions, states[1:], strict=True)
    return Checked(
        len(actions) * step,
        max(robot.distance(robot.stepOut(x, u, step), following) for x, u, following in steps),
        max(
            robot.distance(x, np.array(task[end], float))
            for x, end in ((states[0], "start"), (states[-1], "goal"))
        ),
        min(clearance(robot, x) for x in states),
        float(max(part.max() for part in beyond)),
    )
