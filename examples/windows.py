"""Film the quadrotor on an unseen course: `sbto train windows --out DIR`, and then `python examples/windows.py DIR`."""

import sys

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

import sbto_dist as sbto
from sbto_dist.tasks.windows import LENGTH, axes_of

FRAMES, SLOWER = 60, 2
CORNERS = np.array([[0, -1, -1], [0, 1, -1], [0, 1, 1], [0, -1, 1], [0, -1, -1]]) / 2


def film(planner, query, path):
    result, outline = planner.plan(query), planner.family.build(**query).scene.outline
    times = np.linspace(0, result.times[result.best, -1], FRAMES)
    states, controls = result.at(times)
    windows = zip(query["centres"], query["sizes"], query["tilts"], strict=True)
    edges = [centre + CORNERS * [0, *size] @ np.asarray(axes_of(tilt)).T for centre, size, tilt in windows]
    figure, writer = Figure((8, 3.6)), PillowWriter(round(1 / (SLOWER * times[1])))
    axes = figure.add_axes((0, -0.45, 1, 1.9), projection="3d")
    with writer.saving(figure, path, dpi=90):
        for frame, (time, state, control) in enumerate(zip(times, states, controls, strict=True)):
            axes.clear()
            for edge in edges:
                axes.plot(*edge.T, color="#32383f", linewidth=2.5)
                axes.plot(
                    *np.transpose([foot := edge[edge[:, 2].argmin()], foot * [1, 1, 0]]), color="#8c959f"
                )
            axes.plot(*states[:, :2].T, 0, color="#d0d7de")
            axes.plot(*states[: frame + 1, :3].T, color="#cf222e", linewidth=1)
            for arm in outline(state, control):
                axes.plot(*arm.T, "o-", color="#0969da", markersize=3)
            axes.set(xlim=(0, LENGTH), ylim=(-2.5, 2.5), zlim=(0, 3.5))
            axes.set_box_aspect((LENGTH, 5, 3.5), zoom=1.08)
            axes.view_init(18, -128)
            axes.set_axis_off()
            axes.text2D(
                0.0, 0.68, f"{time:.2f} s, {np.linalg.norm(state[3:6]):.1f} m/s", transform=axes.transAxes
            )
            writer.grab_frame()


if __name__ == "__main__":
    trained = sbto.load(sys.argv[1]).planner
    film(trained, trained.family.draw(np.random.default_rng(7)), "windows.gif")
