"""ROS's occupancy maps and MoveIt's planning scenes, as solids."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from sbto_dist.collision.solids import Box, Cylinder, Sphere, Triangles, TurnedBox, slab
from sbto_dist.formats.collision_objects import Primitive
from sbto_dist.formats.maps import OccupancyMap
from sbto_dist.text import Entry

MOST_BOXES = 200_000


def boxes_of(grid: OccupancyMap) -> list[Any]:
    """Those that cover the cells that are not free, and a wall round the image."""
    blocked, resolution, corner, yaw, image = grid
    (width, height), thick = blocked.shape, max(blocked.shape) // 20 + 1
    walls = [[-thick, -thick, 0, height + thick], [width, -thick, width + thick, height + thick]]
    walls += [[-thick, -thick, width + thick, 0], [-thick, height, width + thick, height + thick]]
    boxes = resolution * np.array([*_rectangles(blocked, image), *walls], float).reshape(-1, 2, 2)
    if not yaw:
        return [Box(*box) for box in boxes + corner]
    turn = Rotation.from_rotvec([0, 0, yaw]).as_matrix()[:2, :2]
    return [TurnedBox(corner + turn @ (low + high) / 2, high - low, yaw) for low, high in boxes]


def _rectangles(blocked: np.ndarray, entry: Entry) -> list[list[int]]:
    """Each run of cells along the second axis, for as long as the first repeats it."""
    done, running = list[list[int]](), dict[tuple[int, int], int]()
    for place, line in enumerate(np.pad(blocked, ((0, 1), (1, 1)))):
        ends = np.flatnonzero(line[1:] != line[:-1]).tolist()
        runs = {run: running.pop(run, place) for run in zip(ends[::2], ends[1::2], strict=True)}
        done += [[first, low, place, high] for (low, high), first in running.items()]
        running = runs
        if len(done) > MOST_BOXES:
            raise entry.wrong(f"is so speckled that it takes more than {MOST_BOXES:,} boxes")
    return done


def solid_of(primitive: Primitive, root: np.ndarray) -> Any:
    """`root` places the frame that it is given in. A cone is taken as the cylinder that holds it."""
    placing, sizes = root @ primitive.placed.placing, primitive.dimensions
    centre, rotation = placing[:3, 3], placing[:3, :3]
    match primitive.kind:
        case "box":
            return TurnedBox(centre, sizes, rotation)
        case "sphere":
            return Sphere(centre, sizes[0])
        case "mesh":
            return Triangles(centre + sizes @ rotation.T)
        case "plane":
            normal = rotation @ sizes[:3]
            return slab(centre - sizes[3] * normal / (normal @ normal), normal, 0.0)
    return Cylinder(centre, sizes[1], sizes[0], rotation)
