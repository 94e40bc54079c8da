"""`sbto play`: a plan's keyframes, over and over, in MuJoCo's viewer."""

import os
import sys
import time
from argparse import Namespace
from pathlib import Path

import mujoco
import numpy as np

from jobs.cli import main
from sbto_dist.errors import InputError, RunError
from sbto_dist.physics.models import load_model
from sbto_dist.physics.quiet import no_log_file
from sbto_dist.report import MOTION

FRAME, PAUSE = 1 / 60, 0.5


@no_log_file()
def run(arguments: Namespace) -> None:
    path = Path(arguments.file).expanduser()
    model = load_model(path / MOTION if path.is_dir() else path)
    if model.nkey < 2 or not np.all(np.diff(model.key_time) > 0):
        raise InputError(f"{path} holds no motion: it needs keyframes with rising times")
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise RunError("MuJoCo's viewer needs a display; without one, look at the run's GIF")
    from mujoco import viewer

    data, began = mujoco.MjData(model), time.monotonic()
    try:
        window = viewer.launch_passive(model, data)
    except RuntimeError as error:
        raise RunError(f"MuJoCo's viewer did not open: {error}") from None
    with window:
        while window.is_running():
            with window.lock():
                pose(model, data, (time.monotonic() - began) % (model.key_time[-1] + PAUSE))
            window.sync()
            time.sleep(FRAME)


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
