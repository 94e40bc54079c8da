"""The collision objects of a planning scene, with their operations done in order as MoveIt does them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sbto_dist.formats.fields import Harmless, Refused, caution, read
from sbto_dist.formats.messages import HEADER, POSE, frame_name, frame_of, placing_of, unique
from sbto_dist.text import Entry

PRIMITIVES = {"box": 3, "sphere": 1, "cylinder": 2, "cone": 2}
"""How many dimensions each has. A message may give its place here, from 1, for its name."""
OPERATIONS = ("add", "remove", "append", "move")
"""A message may give one's place here, from 0."""

OBJECT = {
    "header": HEADER,
    "pose": POSE,
    **read("id", "operation", "subframe_names"),
    "type": Harmless("it names the object in a database", read("key", "db")),
    "primitives": {**read("type", "dimensions"), "polygon": {"points": Refused("give a prism as boxes")}},
    "primitive_poses": POSE,
    **dict.fromkeys(("meshes", "mesh_poses"), Refused("give primitives, or use World.from_points")),
    **dict.fromkeys(("planes", "plane_poses"), Refused("give a box")),
    "subframe_poses": POSE,
}


class InFrame(NamedTuple):
    root: str
    """A frame that the scene does not place."""
    placing: np.ndarray
    """(4, 4), in that."""

    def then(self, placing: np.ndarray) -> "InFrame":
        return InFrame(self.root, self.placing @ placing)


class Primitive(NamedTuple):
    owner: str
    """Its object's id."""
    kind: str
    dimensions: np.ndarray
    placed: InFrame


class _Object(NamedTuple):
    pose: InFrame
    primitives: list[Primitive]
    subframes: dict[str, np.ndarray]


def primitives_of(listed: Entry, frames: Mapping[str, InFrame]) -> tuple[list[Primitive], dict[str, Entry]]:
    """Those that are left at the end; and the roots that they are in, each with a field that names it."""
    objects, roots = dict[str, _Object](), dict[str, Entry]()

    def frame(entry: Entry) -> InFrame:
        name = frame_name(entry)
        owner, _, subframe = name.rpartition("/")
        if name in objects:
            return objects[name].pose
        if owner in objects and subframe in objects[owner].subframes:
            return objects[owner].pose.then(objects[owner].subframes[subframe])
        if name not in frames:
            roots.setdefault(name, entry)
        return frames.get(name, InFrame(name, np.eye(4)))

    for item in listed.items():
        operation, given = _operation(item.get("operation", 0)), item.get("id", "").text()
        if operation == "remove":
            objects = {name: each for name, each in objects.items() if given and name != given}
            continue
        name, pose = given or item.field, frame(frame_of(item)).then(placing_of(item.get("pose", {})))
        if operation == "move":
            objects[name] = _moved(item, objects.get(name), pose)
            continue
        new, old = _added(item, name, pose), objects.get(name)
        if old and operation == "append":
            new = old._replace(primitives=old.primitives + new.primitives)
        elif old:
            caution(item["id"], f"is {name!r} again, so this object replaces the earlier one, as in MoveIt")
        objects[name] = new
    primitives = [primitive for each in objects.values() for primitive in each.primitives]
    used = {primitive.placed.root for primitive in primitives}
    return primitives, {name: entry for name, entry in roots.items() if name in used}


def _operation(entry: Entry) -> str:
    """It is a byte, which ROS 2 prints as a character."""
    text = entry.value.decode("latin-1") if isinstance(entry.value, bytes) else entry.text().lower()
    for number, name in enumerate(OPERATIONS):
        if text in (name, str(number), chr(number)):
            return name
    raise entry.wrong(f"must be one of {', '.join(OPERATIONS)}, or from 0 to 3, not {entry.value!r}")


def _added(item: Entry, name: str, pose: InFrame) -> _Object:
    shapes, own = [*map(_shape, item.get("primitives", []).items())], item.get("pose", {})
    placings = _placings(item, len(shapes)) or [np.eye(4)] * len(shapes)
    if len(shapes) > 1 and not item.get("primitive_poses", []).value:
        raise item.get("primitive_poses", []).wrong(f"must list a pose for each of {len(shapes)} primitives")
    primitives = [Primitive(name, *shape, pose.then(at)) for shape, at in zip(shapes, placings, strict=True)]
    parts = own.get("position", [0] * 3).numbers(3, "xyz"), own.get("orientation", [0] * 4).numbers(4, "xyzw")
    # An object of one shape whose own pose was never filled in takes that shape's.
    pose = primitives[0].placed if len(shapes) == 1 and not np.concatenate(parts).any() else pose
    names, poses = unique(item.get("subframe_names", [])), item.get("subframe_poses", [])
    if len(poses.items()) != len(names):
        raise poses.wrong(f"must list a pose for each of {len(names)} subframe_names")
    return _Object(pose, primitives, dict(zip(names, map(placing_of, poses.items()), strict=True)))


def _moved(item: Entry, old: _Object | None, pose: InFrame) -> _Object:
    if old is None:
        raise item["operation"].wrong(
            f"is MOVE, but no object before it has the id {item.get('id', '').text()!r}"
        )
    for name in ("primitives", "subframe_names", "subframe_poses"):
        if item.get(name, []).value:
            raise item[name].wrong("must be empty where the operation is MOVE")
    if any(each.placed.root != old.pose.root for each in old.primitives):
        raise item["operation"].wrong("is MOVE, but the object's parts are in different frames")
    within = [np.linalg.solve(old.pose.placing, each.placed.placing) for each in old.primitives]
    pairs = zip(old.primitives, _placings(item, len(within)) or within, strict=True)
    return _Object(pose, [each._replace(placed=pose.then(at)) for each, at in pairs], old.subframes)


def _placings(item: Entry, count: int) -> list[np.ndarray]:
    """Of its primitives, or none."""
    poses = item.get("primitive_poses", [])
    if len(poses.items()) not in (0, count):
        raise poses.wrong(f"must list a pose for each of {count} primitives")
    return [*map(placing_of, poses.items())]


def _shape(entry: Entry) -> tuple[str, np.ndarray]:
    kind = entry["type"].text().lower()
    kind = dict(zip("1234", PRIMITIVES, strict=True)).get(kind, kind)
    if kind not in PRIMITIVES:
        raise entry["type"].wrong(f"must be one of {', '.join(PRIMITIVES)}")
    if ((sizes := entry["dimensions"].numbers(PRIMITIVES[kind])) < 0).any():
        raise entry["dimensions"].wrong("must not be negative")
    return kind, sizes
