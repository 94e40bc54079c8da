"""Pictures of a MuJoCo model in motion, seen from the side. They need no OpenGL."""

from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import ConvexHull

from sbto_dist.training.result import Result

FRAMES, GIF_FRAMES = 12, 75
Geom = mujoco.mjtGeom
_AROUND, _UP = np.meshgrid(
    np.linspace(0, 2 * np.pi, 16, endpoint=False), np.linspace(-np.pi / 2, np.pi / 2, 9)
)
BALL = np.stack([np.cos(_UP) * np.cos(_AROUND), np.cos(_UP) * np.sin(_AROUND), np.sin(_UP)], axis=-1).reshape(
    -1, 3
)


def draw_gait(result: Result, model: mujoco.MjModel, dt: float, metrics: list[dict[str, Any]]) -> Figure:
    """The costs during training, above a film strip of the best plan."""
    figure = Figure((13, 7.5), layout="constrained")
    grid = figure.add_gridspec(3, FRAMES // 2, height_ratios=[1.5, 1, 1])
    curve = figure.add_subplot(grid[0, :])
    logged = [line for line in metrics if "mean_cost" in line]
    for name, width in (("mean", 2.5), ("best", 0.7)):
        curve.plot(
            [m["epoch"] for m in logged], [m[f"{name}_cost"] for m in logged], linewidth=width, label=name
        )
    curve.set(xlabel="epoch", ylabel="cost in each buffer")
    curve.legend(frameon=False)
    poses = _poses(model, result.states[result.best])
    for place, step in enumerate(np.linspace(0, len(poses) - 1, FRAMES).round().astype(int)):
        axes = figure.add_subplot(grid[1 + place // (FRAMES // 2), place % (FRAMES // 2)])
        _draw_pose(axes, model, poses, step, dt)
    figure.suptitle(f"the best of {len(result.costs)} samples, cost {result.costs[result.best]:.4g}")
    return figure


def write_gif(path: Path, result: Result, model: mujoco.MjModel, dt: float) -> None:
    poses = _poses(model, result.states[result.best])
    figure = Figure((4.8, 3.6), dpi=80)
    canvas, axes, frames = FigureCanvasAgg(figure), figure.add_subplot(), []
    stride = max(len(poses) // GIF_FRAMES, 1)
    for step in range(0, len(poses), stride):
        axes.clear()
        _draw_pose(axes, model, poses, step, dt)
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    frames[0].save(
        path, "GIF", save_all=True, append_images=frames[1:], duration=max(1000 * stride * dt, 20), loop=0
    )


def _poses(model: mujoco.MjModel, states: np.ndarray) -> list[list[np.ndarray]]:
    """For each state, points on the surface of each solid, furthest from the viewer first."""
    data, poses = mujoco.MjData(model), []
    solids = {
        index: _surface(model, index)
        for index in range(model.ngeom)
        if model.geom_type[index] != Geom.mjGEOM_PLANE.value
    }
    for state in states:
        data.qpos[:] = state[: model.nq]
        mujoco.mj_kinematics(model, data)
        placed = [
            data.geom_xpos[i] + points @ data.geom_xmat[i].reshape(3, 3).T for i, points in solids.items()
        ]
        poses.append(sorted(placed, key=lambda points: -points[:, 1].mean()))
    return poses


def _surface(model: mujoco.MjModel, index: int) -> np.ndarray:
    kind, size = Geom(int(model.geom_type[index])), model.geom_size[index]
    if kind in (Geom.mjGEOM_SPHERE, Geom.mjGEOM_ELLIPSOID):
        return BALL * (size if kind == Geom.mjGEOM_ELLIPSOID else size[0])
    if kind in (Geom.mjGEOM_CAPSULE, Geom.mjGEOM_CYLINDER):
        cap = BALL * size[0] * [1, 1, kind == Geom.mjGEOM_CAPSULE]
        return np.concatenate([cap + np.array([0, 0, end]) for end in (size[1], -size[1])])
    return model.geom_aabb[index, :3] + model.geom_aabb[index, 3:] * (
        2 * np.array(list(np.ndindex(2, 2, 2))) - 1
    )


def _draw_pose(
    axes: Axes, model: mujoco.MjModel, poses: list[list[np.ndarray]], step: int, dt: float
) -> None:
    if not poses[step]:
        return
    everything = np.array([np.concatenate(pose) for pose in poses])
    centres = everything[:, :, 0].mean(axis=1)
    reach = 1.1 * np.abs(everything[:, :, 0] - centres[:, None]).max()
    for points, shade in zip(poses[step], np.linspace(0.45, 0.85, len(poses[step])), strict=True):
        side = points[:, [0, 2]]
        axes.fill(
            *side[ConvexHull(side, qhull_options="QJ").vertices].T,
            facecolor=(shade, 0.7 * shade, 0.25),
            edgecolor="#24292f",
            linewidth=0.5,
        )
    if Geom.mjGEOM_PLANE.value in model.geom_type:
        axes.axhspan(-1, 0, color="#d0d7de", zorder=0)
    heights = everything[:, :, 2].min() - 0.1 * reach, everything[:, :, 2].max() + 0.1 * reach
    axes.set(xlim=(centres[step] - reach, centres[step] + reach), ylim=heights, aspect="equal", yticks=[])
    axes.set_title(f"{step * dt:.2f} s", fontsize=10)
