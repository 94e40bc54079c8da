"""What is drawn of worlds: their solids, and a scene for a problem that has a `Clear` and no scene of its own."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.spatial import ConvexHull

from sbto_dist.collision.bodies import Body
from sbto_dist.collision.mesh import Mesh
from sbto_dist.collision.solids import VAST, Cylinder, Plane, Triangles
from sbto_dist.collision.world import World
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.problem import Problem
from sbto_dist.problem.clear import Clearing
from sbto_dist.problem.composite import composite_of
from sbto_dist.problem.scene import Marker, Scene

MOST_SOLIDS = 3000
"""Of a world. A larger one is thinned."""
RING = np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(24) * np.pi / 12])
ROUND_A_BOX = [0, 1, 3, 2, 0, 4, 5, 1, 5, 7, 3, 7, 6, 2, 6, 4]
"""Its corners, along all its edges."""


def scene_of(problem: Problem, parameters: np.ndarray) -> Scene | None:
    """With solids in place of worlds. `parameters` are a plan's."""
    scene = problem.scene or _of_its_body(problem, parameters)
    return scene and replace(scene, shapes=[shape for each in scene.shapes for shape in shapes_of(each)])


def thinned(world: World, most: int) -> list[Any]:
    """At most so many of its solids, and of each mesh's triangles. A plane would fill the picture, and is left out."""
    solids = [each for each in world.solids if np.max(getattr(each, "size", 0.0)) < VAST]
    return [
        Triangles(each.corners[:: len(each.corners) // most + 1]) if isinstance(each, Triangles) else each
        for each in solids[:: len(solids) // most + 1]
    ]


def shapes_of(given: Any) -> list[Any]:
    given = World([given]) if isinstance(given, Mesh | Plane) else given
    solids = thinned(given, MOST_SOLIDS) if isinstance(given, World) else [given]
    return [solid.tube() if isinstance(solid, Cylinder) else solid for solid in solids]


def _of_its_body(problem: Problem, parameters: np.ndarray) -> Scene | None:
    found = [
        each
        for each in problem.constraints
        if isinstance(each, Clearing) and isinstance(each.watch.figure, Body)
    ]
    if not found or not (probe := composite_of(found[0].probe)):
        return None
    body: Any = found[0].watch.figure

    @in_float64
    def parts(states: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        flat, part = states.reshape(-1, states.shape[-1]), probe.parts[0]
        if embedding := problem.embedding:
            flat = np.pad(flat[:, : embedding.states], ((0, 0), (0, embedding.hidden)))
        x = np.hstack([flat, np.tile(np.resize(parameters, problem.parameter_dim), (len(flat), 1))])
        x = x[:, : part.arguments[0].size]
        return body.parts(np.asarray(jax.vmap(part.function)(x)).reshape(*states.shape[:-1], -1))

    def outline(state: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
        if body.dimension == 3:
            return [corners[ROUND_A_BOX] if len(corners) == 8 else corners for corners, _ in parts(state)]
        edges = [(corners[:, None] + radius * RING).reshape(-1, 2) for corners, radius in parts(state)]
        rings = [ConvexHull(edge, qhull_options="QJ").vertices if np.ptp(edge) else [0] for edge in edges]
        return [edge[[*ring, ring[0]]] for edge, ring in zip(edges, rings, strict=True)]

    def position(states: np.ndarray) -> np.ndarray:
        return parts(states)[0][0].mean(axis=-2)

    shapes = [
        *dict.fromkeys(each.watch.world for each in found),
        Marker(position(problem.x0), "start", "start"),
    ]
    return Scene(position, shapes, outline=outline)
