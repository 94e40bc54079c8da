"""Film a race: `sbto solve race --out DIR`, and then `python examples/race.py DIR`."""

import sys

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

import sbto_dist as sbto

RATE, TRAIL, ENLARGED = 10, 150, 3
"""Frames in a second, milliseconds of trail in tens, and the drone's size in its own."""


def film(run, path):
    result, scene = run.result, run.problem.scene
    track, times = result.states[result.best, :, :3], np.arange(0, result.times[result.best, -1], 0.01)
    states, controls = result.at(times)
    figure, writer = Figure((6.4, 4)), PillowWriter(RATE)
    axes = figure.add_axes((0, -0.2, 1, 1.5), projection="3d")
    with writer.saving(figure, path, dpi=80):
        for now in range(0, len(times), 100 // RATE):
            axes.clear()
            axes.plot(*track[:, :2].T, 0, color="#d0d7de", linewidth=1)
            for mark in scene.shapes:
                axes.plot(
                    *np.transpose([mark.point, mark.point * [1, 1, 0]]), "o-", color="#57606a", markevery=[0]
                )
            axes.plot(*states[max(now - TRAIL, 0) : now + 1, :3].T, color="#cf222e")
            for arm in scene.outline(states[now], controls[now]):
                tips = states[now, :3] + ENLARGED * (arm - states[now, :3])
                axes.plot(*tips.T, "o-", color="#0969da", markersize=3)
            axes.set(
                **{f"{name}lim": (side.min(), side.max()) for name, side in zip("xyz", track.T, strict=True)}
            )
            axes.set_aspect("equal")
            axes.view_init(24, -62)
            axes.set_axis_off()
            speed = np.linalg.norm(states[now, 3:6])
            axes.text2D(0.02, 0.75, f"{times[now]:.1f} s, {speed:.0f} m/s", transform=axes.transAxes)
            writer.grab_frame()


if __name__ == "__main__":
    film(sbto.load(sys.argv[1]), "race.gif")
