"""`World`: any number of obstacles."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist import checks
from sbto_dist.collision import pieces, world_files
from sbto_dist.collision.broad_phase import BroadPhase
from sbto_dist.collision.pieces import WIDTHS, AnySolid, Prism, Quad
from sbto_dist.errors import ProblemError
from sbto_dist.formats.maps import read_map
from sbto_dist.formats.planning_scene import PlanningScene, read_planning_scene
from sbto_dist.formats.surfaces import read_cloud
from sbto_dist.notices import doing

MOST_POINTS = 2_000_000


class World:
    """Obstacles that stand still, for `Clear`. Another world compiles nothing, however many solids it has.

    Args:
        solids: `Sphere`, `Capsule`, `Box`, `TurnedBox`, `Cylinder`, `Polygon`, `Plane` and `Mesh`,
            all in 2D or all in 3D.
        names: One for each solid, for messages.
    """

    planning_scene: PlanningScene | None = None
    # Where the frames that the scene leaves open were taken to be.
    roots: Mapping[str, np.ndarray] = {}

    def __init__(self, solids: Iterable[Any], names: Sequence[str] | None = None) -> None:
        if not isinstance(solids, Iterable) or isinstance(solids, str):
            raise ProblemError(f"a World takes a list of solids, not a {type(solids).__name__}")
        parts, rows, dimension = [*map(pieces.parts_of, solids)], [], None
        if names is not None and len(names) != len(parts):
            raise ProblemError(f"a World of {len(parts)} solids has {len(names)} names")
        self.solids, wholes = tuple(chain(*parts)), np.repeat(np.arange(len(parts)), [*map(len, parts)])
        traced = [checks.query_is_traced() and pieces.is_traced(solid) for solid in self.solids]
        for number, solid in enumerate(self.solids):
            try:
                solid = pieces.checked(solid, xp := jnp if traced[number] else np)
                if (dimension := dimension or pieces.dimension_of(solid)) != pieces.dimension_of(solid):
                    raise ProblemError(f"it is not in {dimension}D, as those before it are")
                # A checkpoint hides the kinks of this from the solver, which would round them.
                cut = partial(pieces.pieces_of, solid, xp)
                rows.append(jax.checkpoint(cut)() if traced[number] else cut())
            except ProblemError as error:
                raise ProblemError(f"the World's {_name(names, wholes, number)}: {error}") from None
        self.owners = np.repeat(wholes, [len(each) for each in rows])
        joined = (jnp if any(traced) else np).concatenate(rows or [np.zeros((0, 0))])
        self.broad_phase = BroadPhase(joined, partial(_name, names, self.owners))

    @classmethod
    @doing("loading the world")
    def from_points(cls, points: Any, radius: float) -> "World":
        """A ball of this radius at each of the points: (N, 2) or (N, 3), or a PCD or a PLY file."""
        points = read_cloud(Path(points).expanduser()) if isinstance(points, str | os.PathLike) else points
        points, size = checks.numbers("points", points), checks.numbers("radius", radius)
        if points.ndim != 2 or points.shape[1] not in WIDTHS or len(points) > MOST_POINTS:
            raise ProblemError(
                f"points must be (N, 2) or (N, 3), with N up to {MOST_POINTS:,}, not {points.shape}"
            )
        if size.ndim or size < 0:
            raise ProblemError(f"radius must be a number of 0 or more, not {radius!r}")
        radii = np.full(len(points), size)
        if points.shape[1] == 2:
            balls: Any = Quad.of(points[:, None], radii, np)
        else:
            balls = Prism(points, np.tile(np.eye(3), (len(points), 1, 1)), 0 * points, 0 * radii, radii)
        return world_of(pieces.packed(balls, np)) if len(points) else cls(())

    @classmethod
    @doing("loading the world")
    def from_map(cls, path: str | os.PathLike[str], close_unknown: bool | None = None) -> "World":
        """A ROS occupancy map, by its YAML file. Unknown cells, and all that is outside the image, are not free.

        Savers write an unknown cell in a grey that a `free_thresh` above 0.196 makes free. That gets a warning, unless
        `close_unknown` says what to do: True keeps those cells closed, and False follows the file.
        """
        return cls(world_files.boxes_of(read_map(Path(path).expanduser(), close_unknown)))

    @classmethod
    @doing("loading the world")
    def from_planning_scene(cls, path: str | os.PathLike[str], arm: Any = None) -> "World":
        """The collision objects of a MoveIt planning scene in YAML, in its planning frame.

        An `Arm` that plans in it honours the rest: its base's place, padding and scale, and what may touch. `arm` is
        needed here only to place objects that are given in the frames of its links.
        """
        if arm is not None and not hasattr(arm, "stager"):
            raise ProblemError(f"arm must be an Arm, not a {type(arm).__name__}")
        scene = read_planning_scene(Path(path).expanduser())
        return world_of_scene(scene, arm.stager.roots(scene) if arm else scene.assumed_roots())

    @cached_property
    def solids(self) -> tuple[AnySolid, ...]:
        """As they were given."""
        found = pieces.unpacked(self.broad_phase.pieces, self.broad_phase.dimension or 2)
        return tuple(pieces.solid_of(type(found)(*each)) for each in zip(*found, strict=True))

    def __repr__(self) -> str:
        return f"World({len(self.broad_phase.pieces)} convex pieces)"


def world_of(rows: Any) -> World:
    """From the pieces of another, which may be traced."""
    world = World.__new__(World)
    world.broad_phase = BroadPhase(rows, partial(_name, None, range(len(rows))))
    return world


def world_of_scene(scene: PlanningScene, roots: Mapping[str, np.ndarray]) -> World:
    """Each of its primitives is one solid, in order."""
    solids = [world_files.solid_of(each, roots[each.placed.root]) for each in scene.primitives]
    world = World(solids, [each.owner for each in scene.primitives])
    world.planning_scene, world.roots = scene, {name: roots[name] for name in scene.roots}
    return world


def _name(names: Sequence[str] | None, owners: Any, piece: int) -> str:
    return f"solid {owners[piece]}" if names is None else f"solid {names[owners[piece]]!r}"
