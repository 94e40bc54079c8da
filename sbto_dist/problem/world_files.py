"""ROS's occupancy maps and MoveIt's planning scenes, as solids."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from sbto_dist.problem.scene import Box, Cylinder, Sphere, TurnedBox
from sbto_dist.text import Entry

LARGEST_SCENE = 2_000_000
MOST_CELLS, MOST_BOXES = 8192**2, 200_000
PRIMITIVES = {"box": 3, "sphere": 1, "cylinder": 2, "cone": 2}
"""How many dimensions each has. A message may give its place here, from 1, for its name."""


def read_map(path: Path) -> list[Any]:
    """Boxes that cover the cells that are not free, and a wall round the image."""
    settings = Entry.of(path)
    resolution, (*corner, yaw) = settings["resolution"].number(), settings["origin"].numbers(3)
    if resolution <= 0:
        raise settings["resolution"].wrong("must be positive")
    threshold, mode = settings["free_thresh"].number(), settings.get("mode", "trinary")
    if not 0 <= threshold <= 1:
        raise settings["free_thresh"].wrong("must be from 0 to 1")
    if mode.text().lower() not in ("trinary", "scale", "raw"):
        raise mode.wrong("must be trinary, scale or raw")
    brightness, opaque = _read_image(
        path.parent / settings["image"].text().replace("\\", "/"), settings["image"]
    )
    occupancy = brightness if settings.get("negate", 0).flag() else 1 - brightness
    occupancy = np.round(brightness * 255) / 100 if mode.text().lower() == "raw" else occupancy
    blocked = ~((occupancy < threshold) & opaque)[::-1].T
    (width, height), thick = blocked.shape, max(blocked.shape) // 20 + 1
    walls = [[-thick, -thick, 0, height + thick], [width, -thick, width + thick, height + thick]]
    walls += [[-thick, -thick, width + thick, 0], [-thick, height, width + thick, height + thick]]
    boxes = resolution * np.array([*_rectangles(blocked, settings["image"]), *walls], float).reshape(-1, 2, 2)
    if not yaw:
        return [Box(*box) for box in boxes + corner]
    turn = Rotation.from_rotvec([0, 0, yaw]).as_matrix()[:2, :2]
    return [TurnedBox(corner + turn @ (low + high) / 2, high - low, yaw) for low, high in boxes]


def _read_image(path: Path, entry: Entry) -> tuple[np.ndarray, Any]:
    """From 0 for black to 1 for white, and where it is not transparent."""
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as image,
        ):
            if image.width * image.height > MOST_CELLS:
                raise Image.DecompressionBombError(f"it has more than {MOST_CELLS:,} cells")
            if image.mode.startswith("I"):
                return np.asarray(image, np.float32) / 65535, True
            pixels = np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise entry.wrong(
            f"names {path}, which cannot be read: {getattr(error, 'strerror', None) or error}"
        ) from None
    return pixels[..., :3].mean(axis=2, dtype=np.float32) / 255, pixels[..., 3] == 255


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


def read_planning_scene(path: Path) -> tuple[list[Any], list[str]]:
    """The solids, and the id of each one's object. What would be lost in reading is refused."""
    scene, solids, names = Entry.of(path, LARGEST_SCENE), [], []
    world = scene["world"]
    attached = scene.get("robot_state", {}).get("attached_collision_objects", [])
    for unread in (attached, world.get("octomap", {}).get("octomap", {}).get("data", [])):
        if unread.value:
            raise unread.wrong("is not supported")
    for item in world.get("collision_objects", []).items():
        if item.get("planes", []).value:
            raise item["planes"].wrong("is not supported: give a box")
        if item.get("meshes", []).value:
            raise item["meshes"].wrong("is not supported: give primitives, or use World.from_points")
        if item.get("operation", 0).value in (1, "remove", "REMOVE"):
            continue
        origin, turn = _pose(item.get("pose", {}))
        primitives, poses = item.get("primitives", []).items(), item.get("primitive_poses", []).items()
        poses = poses or [Entry({}, path)] * (len(primitives) == 1)
        if len(poses) != len(primitives):
            raise item.get("primitive_poses", []).wrong(
                f"must list a pose for each of {len(primitives)} primitives"
            )
        for primitive, (position, rotation) in zip(primitives, map(_pose, poses), strict=True):
            solids.append(_primitive(primitive, origin + turn @ position, turn @ rotation))
            names.append(item.get("id", item.field).text())
    return solids, names


def _pose(entry: Entry) -> tuple[np.ndarray, np.ndarray]:
    """A message that was never filled in has a quaternion of zeros."""
    quaternion = entry.get("orientation", [0, 0, 0, 1]).numbers(4, "xyzw")
    rotation = (
        Rotation.from_quat(quaternion / np.abs(quaternion).max()).as_matrix()
        if quaternion.any()
        else np.eye(3)
    )
    return entry.get("position", [0, 0, 0]).numbers(3, "xyz"), rotation


def _primitive(entry: Entry, centre: np.ndarray, rotation: np.ndarray) -> Any:
    """A cone is taken as the cylinder that holds it."""
    kind = entry["type"].text().lower()
    kind = dict(zip("1234", PRIMITIVES, strict=True)).get(kind, kind)
    if kind not in PRIMITIVES:
        raise entry["type"].wrong(f"must be one of {', '.join(PRIMITIVES)}")
    if ((sizes := entry["dimensions"].numbers(PRIMITIVES[kind])) < 0).any():
        raise entry["dimensions"].wrong("must not be negative")
    if kind == "box":
        return TurnedBox(centre, sizes, rotation)
    return Sphere(centre, sizes[0]) if kind == "sphere" else Cylinder(centre, sizes[1], sizes[0], rotation)
