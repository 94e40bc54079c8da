"""`sbto play`: in MuJoCo's viewer, a plan's keyframes over and over, or a controller that the keyboard steers."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from jobs.cli import main
from jobs.drive import controller_of
from sbto_dist.control.steering import Steering
from sbto_dist.errors import InputError, RunError
from sbto_dist.physics.dynamics import MujocoDynamics
from sbto_dist.physics.models import load_model
from sbto_dist.physics.quiet import no_log_file
from sbto_dist.report.motion import MOTION
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import build_problem

FRAME, PAUSE = 1 / 60, 0.5
MOVES = {265: (0, 1), 264: (0, -1), 266: (1, 1), 267: (1, -1), 263: (2, 1), 262: (2, -1)}
"""By GLFW's code for a key: the entry that it moves, and which way. The viewer has a use of its own for each letter."""
REST = 257
KEYS = "Up and Down, Page Up and Page Down, and Left and Right move the first three entries of {}. Enter zeroes them"


@no_log_file()
def run(arguments: Namespace) -> None:
    path = Path(arguments.file).expanduser()
    folder = RunFolder(path)
    if (config := folder.config_if_any()) and config.task and folder.kind() == "controller":
        steer(folder)
        return
    model = load_model(path / MOTION if path.is_dir() else path)
    if model.nkey < 2 or not np.all(np.diff(model.key_time) > 0):
        raise InputError(f"{path} holds no motion: it needs keyframes with rising times")
    data, began = mujoco.MjData(model), time.monotonic()
    for _ in _frames(model, data, FRAME):
        pose(model, data, (time.monotonic() - began) % (model.key_time[-1] + PAUSE))


def steer(folder: RunFolder) -> None:
    closed = build_problem(folder.recipe(folder.config()))
    if not isinstance(dynamics := closed.problem.dynamics, MujocoDynamics):
        raise InputError(f"the loop of {folder.path} is not of a MuJoCo model, so there is nothing to show")
    steering, model = Steering(controller_of(folder), closed), dynamics.step.model
    data, names = mujoco.MjData(model), ", ".join(closed.loop.changing)

    def press(key: int) -> None:
        if names and (key in MOVES or key == REST):
            steering.rest() if key == REST else steering.move(*MOVES[key])
            print(names, np.round(steering.values, 2), flush=True)

    for frame, window in enumerate(_frames(model, data, dynamics.count * model.opt.timestep, press)):
        if not frame:
            print(KEYS.format(names) if names else "this loop has no `changing` value to steer", flush=True)
            window.cam.type, window.cam.trackbodyid = mujoco.mjtCamera.mjCAMERA_TRACKING, 1
        data.qpos[:] = np.nan_to_num(steering.step()[: model.nq])
        mujoco.mj_forward(model, data)


def _frames(
    model: mujoco.MjModel, data: mujoco.MjData, period: float, press: Callable[[int], None] | None = None
) -> Iterator[Any]:
    """The window, locked, once for each period until it is closed."""
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise RunError("MuJoCo's viewer needs a display; without one, look at the run's GIF")
    from mujoco import viewer

    try:
        window = viewer.launch_passive(model, data, key_callback=press)
    except RuntimeError as error:
        raise RunError(f"MuJoCo's viewer did not open: {error}") from None
    with window:
        while window.is_running():
            due = time.monotonic() + period
            with window.lock():
                yield window
            window.sync()
            time.sleep(max(due - time.monotonic(), 0.0))


def pose(model: mujoco.MjModel, data: mujoco.MjData, moment: float) -> None:
    """Between the two nearest keyframes."""
    place = float(np.interp(moment, model.key_time, np.arange(model.nkey)))
    before, motion = min(int(place), model.nkey - 2), np.zeros(model.nv)
    mujoco.mj_differentiatePos(model, motion, 1.0, *model.key_qpos[before : before + 2])
    data.qpos[:], data.time = model.key_qpos[before], moment
    mujoco.mj_integratePos(model, data.qpos, motion, place - before)
    mujoco.mj_forward(model, data)


if __name__ == "__main__":
    sys.exit(main(["play", *sys.argv[1:]]))
