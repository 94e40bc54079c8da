"""Pictures of a MuJoCo model in motion. They need no OpenGL: each geom is the outline of its convex hull."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from sbto_dist.collision.geoms import Geom, mesh_vertices
from sbto_dist.collision.pieces import checked, hulls
from sbto_dist.collision.solids import Cylinder
from sbto_dist.collision.world import World
from sbto_dist.physics.models import colours, visible_geoms
from sbto_dist.plan.result import Result
from sbto_dist.report.scenery import thinned

FRAMES, GIF_FRAMES, MOST_DRAWN = 12, 75, 1000
LOAD = (0.9, 0.35, 0.2)
SCENERY = 0.45
"""How much further a picture reaches to show a world."""
_AROUND, _UP = np.meshgrid(np.arange(16) * np.pi / 8, np.linspace(-np.pi / 2, np.pi / 2, 9))
BALL = np.dstack([np.cos(_UP) * np.cos(_AROUND), np.cos(_UP) * np.sin(_AROUND), np.sin(_UP)]).reshape(-1, 3)
SIDE = np.array([[1.0, 0, 0], [0, 0, 1], [0, 1, 0]])
OBLIQUE = np.array([[0.6, 0.8, 0], [-0.28, 0.21, 0.937], [-0.749, 0.562, -0.35]])
"""Views: the directions to the right, up, and away."""


class Carried(NamedTuple):
    """A solid that a body holds for some of a film. Before and after, it stays where it is taken and left."""

    body: int
    solid: Any
    first: int
    last: int


class Film:
    """A robot that can roam is followed from the side. One that is anchored is seen from a little above."""

    def __init__(
        self,
        model: mujoco.MjModel,
        qpos: np.ndarray,
        times: np.ndarray,
        world: World | None = None,
        carried: Sequence[Carried] = (),
    ) -> None:
        loose = np.isin(model.jnt_type, [mujoco.mjtJoint.mjJNT_FREE.value, mujoco.mjtJoint.mjJNT_SLIDE.value])
        roaming = model.body_rootid[model.jnt_bodyid[loose & ~model.jnt_limited.astype(bool)]]
        driven = model.body_rootid[model.jnt_bodyid[model.actuator_trnid[model.actuator_trntype == 0, 0]]]
        robots = np.intersect1d(roaming, driven) if len(driven) else roaming
        planes = model.geom_type == Geom.mjGEOM_PLANE.value
        geoms, data = [geom for geom in visible_geoms(model) if not planes[geom]], mujoco.MjData(model)
        surfaces, view = [_surface(model, geom) for geom in geoms], SIDE if len(robots) else OBLIQUE
        if world:
            view = _across_the_reach(model, qpos[-1])
        self.times, self._poses, self._colours = times, [], 0.25 + 0.75 * colours(model)[geoms, :3]
        for data.qpos[:] in qpos:
            mujoco.mj_kinematics(model, data)
            turns = data.geom_xmat[geoms].reshape(-1, 3, 3)
            places = zip(data.geom_xpos[geoms], turns, surfaces, strict=True)
            self._poses.append([(origin + points @ turn.T) @ view.T for origin, turn, points in places])
        for body, solid, first, last in carried:
            self._colours, points = np.vstack([self._colours, LOAD]), np.vstack(_points_on(solid))
            for pose, data.qpos[:] in zip(
                self._poses, qpos[np.clip(np.arange(len(qpos)), first, last)], strict=True
            ):
                mujoco.mj_kinematics(model, data)
                pose.append((data.xpos[body] + points @ data.xmat[body].reshape(3, 3).T) @ view.T)
        solids = thinned(world, MOST_DRAWN) if world else ()
        self._scenery = [
            _outline(points @ view.T) for solid in solids for points in _points_on(checked(solid, np))
        ]
        self._floor = data.geom_xpos[planes, 2][: len(robots) > 0]
        roots = model.body_rootid[model.geom_bodyid[geoms]]
        framed = np.flatnonzero(np.isin(roots, robots) | (not len(robots)))
        seen = np.array([np.vstack([pose[i] for i in framed] or [BALL])[:, :2] for pose in self._poses])
        low, high = seen.min(axis=1), seen.max(axis=1)
        self._centres = (low + high)[:, 0] / 2
        if not len(robots):
            self._centres[:] = (low[:, 0].min() + high[:, 0].max()) / 2
        self._reach = np.abs(seen[:, :, 0] - self._centres[:, None]).max()
        spare = (0.1 + SCENERY * bool(solids)) * self._reach
        self._reach, self._heights = self._reach + spare, (low[:, 1].min() - spare, high[:, 1].max() + spare)

    def draw(self, axes: Axes, step: int) -> None:
        pose, centre = self._poses[step], self._centres[step]
        order = np.argsort([-points[:, 2].mean() for points in pose]).astype(int)
        outlines = [_outline(pose[i]) for i in order]
        faces = self._colours[order] * np.linspace(0.7, 1, len(order))[:, None]
        axes.add_collection(PolyCollection(outlines, facecolors=faces, edgecolors="#24292f", linewidths=0.5))
        # A world is drawn as glass, so that a shelf does not hide the arm in it.
        axes.add_collection(
            PolyCollection(self._scenery, facecolors="#b08d5728", edgecolors="#8a6d3b", linewidths=0.5)
        )
        for height in self._floor:
            axes.axhspan(height - 10 * self._reach, height, color="#d0d7de", zorder=0)
        span = centre - self._reach, centre + self._reach
        axes.set(xlim=span, ylim=self._heights, aspect="equal", yticks=[])
        axes.locator_params("x", nbins=5)
        axes.set_title(f"{self.times[step]:.2f} s", fontsize=10)

    def write_gif(self, path: Path) -> None:
        figure = Figure((4.8, 3.6), dpi=80)
        canvas, axes, frames = FigureCanvasAgg(figure), figure.add_subplot(), []
        stride = max(len(self.times) // GIF_FRAMES, 1)
        for step in range(0, len(self.times), stride):
            axes.clear()
            self.draw(axes, step)
            canvas.draw()
            frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
        pause = max(1000 * stride * (self.times[1] - self.times[0]), 20)
        frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=pause, loop=0)


def draw_strip(result: Result, film: Film, metrics: list[dict[str, Any]]) -> Figure:
    """The costs during training, if there was any, above some frames of the best plan."""
    logged = [line for line in metrics if "mean_cost" in line]
    figure = Figure((13, 7.5 if logged else 4.5), layout="constrained")
    grid = figure.add_gridspec(3, FRAMES // 2, height_ratios=[1.5 if logged else 0.01, 1, 1])
    if logged:
        curve = figure.add_subplot(grid[0, :])
        for name, width in (("mean", 2.5), ("best", 0.7)):
            costs = [line[f"{name}_cost"] for line in logged]
            curve.plot([line["epoch"] for line in logged], costs, linewidth=width, label=name)
        curve.set(xlabel="epoch", ylabel="cost in each buffer")
        curve.legend(frameon=False)
    for place, step in enumerate(np.linspace(0, len(film.times) - 1, FRAMES).round().astype(int)):
        film.draw(figure.add_subplot(grid[1 + place // (FRAMES // 2), place % (FRAMES // 2)]), step)
    figure.suptitle(f"the best of {len(result.costs)} samples, cost {result.costs[result.best]:.4g}")
    return figure


def _across_the_reach(model: mujoco.MjModel, qpos: np.ndarray) -> np.ndarray:
    """The oblique view, turned so that an arm in this pose reaches nearly to the right."""
    (data := mujoco.MjData(model)).qpos[:] = qpos
    mujoco.mj_kinematics(model, data)
    x, y, _ = data.xanchor[-1] - data.xanchor[0]
    return OBLIQUE @ Rotation.from_rotvec([0, 0, 1.35 - np.arctan2(y, x)]).as_matrix()


def _outline(points: np.ndarray) -> np.ndarray:
    return points[ConvexHull(points[:, :2], qhull_options="QJ").vertices, :2]


def _points_on(solid: Any) -> Any:
    """For each of its convex parts."""
    corners, radius = hulls(solid, np)
    ball = (BALL * [1, 1, 0]) @ solid.rotation.T if isinstance(solid, Cylinder) else BALL
    return (corners[:, :, None] + radius * ball).reshape(len(corners), -1, 3) if radius else corners


def _surface(model: mujoco.MjModel, index: int) -> np.ndarray:
    kind, size = Geom(int(model.geom_type[index])), model.geom_size[index]
    if kind in (Geom.mjGEOM_SPHERE, Geom.mjGEOM_ELLIPSOID):
        return BALL * (size if kind == Geom.mjGEOM_ELLIPSOID else size[0])
    if kind in (Geom.mjGEOM_CAPSULE, Geom.mjGEOM_CYLINDER):
        cap = BALL * size[0] * [1, 1, kind == Geom.mjGEOM_CAPSULE]
        return np.concatenate([cap + np.array([0, 0, end]) for end in (size[1], -size[1])])
    if kind == Geom.mjGEOM_MESH:
        vertices = mesh_vertices(model, index)
        return vertices[np.unique((vertices @ BALL.T).argmax(axis=0))]
    corners = 2 * np.array([*np.ndindex(2, 2, 2)]) - 1
    return model.geom_aabb[index, :3] + model.geom_aabb[index, 3:] * corners
