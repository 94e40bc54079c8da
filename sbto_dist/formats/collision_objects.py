"""The collision objects of a planning scene, with their operations done in order as MoveIt does them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sbto_dist.formats.fields import Harmless, Refused, caution, read
from sbto_dist.formats.messages import HEADER, POSE, XYZ, frame_name, frame_of, placing_of, unique
from sbto_dist.text import Entry

PRIMITIVES = {"box": 3, "sphere": 1, "cylinder": 2, "cone": 2}
"""How many dimensions each has. A message may give its place here, from 1, for its name."""
OPERATIONS = ("add", "remove", "append", "move")
"""A message may give one's place here, from 0."""

PRIMITIVE = {**read("type", "dimensions"), "polygon": {"points": Refused("give a prism as boxes")}}
OBJECT = {
    "header": HEADER,
    "pose": POSE,
    **read("id", "operation", "subframe_names"),
    "type": Harmless("it names the object in a database", read("key", "db")),
    "primitives": PRIMITIVE,
    "primitive_poses": POSE,
    "meshes": {"triangles": read("vertex_indices"), "vertices": XYZ},
    "mesh_poses": POSE,
    "planes": read("coef"),
    "plane_poses": POSE,
    "subframe_poses": POSE,
}
ATTACHED = {
    **read("link_name", "touch_links", "weight"),
    "object": OBJECT,
    "detach_posture": Harmless("it is for letting go"),
}
SHAPES = {"primitives": "primitive_poses", "meshes": "mesh_poses", "planes": "plane_poses"}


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
    """A mesh's are its triangles, and a plane's its coefficients."""
    placed: InFrame


class Attachment(NamedTuple):
    """An object that a link holds."""

    name: str
    link: Entry
    touching: list[Entry]
    mass: float
    primitives: list[Primitive]
    """None, if they are those of the world's object of that name."""
    roots: dict[str, Entry]


class _Object(NamedTuple):
    pose: InFrame
    primitives: list[Primitive]
    subframes: dict[str, np.ndarray]


def primitives_of(
    items: Sequence[Entry], frames: Mapping[str, InFrame]
) -> tuple[list[Primitive], dict[str, Entry]]:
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

    for item in items:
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


def attachments_of(items: Sequence[Entry], frames: Mapping[str, InFrame]) -> list[Attachment]:
    """Those that are left at the end. One with no frame is in its link's."""
    found = dict[str, Attachment]()
    for item in items:
        own, link = item["object"], item["link_name"]
        name, operation = own.get("id", "").text(), _operation(own.get("operation", 0))
        if operation == "remove":
            found = {
                k: each
                for k, each in found.items()
                if k != name and (name or each.link.text() != link.text())
            }
            continue
        if operation != "add":
            raise own["operation"].wrong("must be ADD or REMOVE for an attached object")
        if (weight := item.get("weight", 0)).number() < 0:
            raise weight.wrong("must not be negative")
        primitives, roots = primitives_of([own], {**frames, "": InFrame(link.text(), np.eye(4))})
        name = name or own.field
        found[name] = Attachment(
            name, link, item.get("touch_links", []).items(), weight.number(), primitives, roots
        )
    return [*found.values()]


def _operation(entry: Entry) -> str:
    """It is a byte, which ROS 2 prints as a character."""
    text = entry.value.decode("latin-1") if isinstance(entry.value, bytes) else entry.text().lower()
    for number, name in enumerate(OPERATIONS):
        if text in (name, str(number), chr(number)):
            return name
    raise entry.wrong(f"must be one of {', '.join(OPERATIONS)}, or from 0 to 3, not {entry.value!r}")


def _added(item: Entry, name: str, pose: InFrame) -> _Object:
    shapes, placings, own = list[tuple[str, np.ndarray]](), [], item.get("pose", {})
    for (kind, where), reader in zip(SHAPES.items(), (shape_of, _mesh, _plane), strict=True):
        count = len(listed := item.get(kind, []).items())
        if len(given := item.get(where, []).items()) != count and (given or count > 1):
            raise item.get(where, []).wrong(f"must list a pose for each of {count} {kind}")
        shapes += map(reader, listed)
        placings += [*map(placing_of, given)] or [np.eye(4)] * count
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
    for name in (*SHAPES, "subframe_names", "subframe_poses"):
        if item.get(name, []).value:
            raise item[name].wrong("must be empty where the operation is MOVE")
    if any(each.placed.root != old.pose.root for each in old.primitives):
        raise item["operation"].wrong("is MOVE, but the object's parts are in different frames")
    within = [np.linalg.solve(old.pose.placing, each.placed.placing) for each in old.primitives]
    pairs = zip(old.primitives, _placings(item, len(within)) or within, strict=True)
    return _Object(pose, [each._replace(placed=pose.then(at)) for each, at in pairs], old.subframes)


def _placings(item: Entry, count: int) -> list[np.ndarray]:
    """Of all its shapes, or none."""
    poses = [pose for name in SHAPES.values() for pose in item.get(name, []).items()]
    if len(poses) not in (0, count):
        raise item.get("primitive_poses", []).wrong(f"must list a pose for each of {count} primitives")
    return [*map(placing_of, poses)]


def _mesh(entry: Entry) -> tuple[str, np.ndarray]:
    vertices = np.array([each.numbers(3, "xyz") for each in entry["vertices"].items()])
    corners = [
        each if isinstance(each.value, list) else each["vertex_indices"]
        for each in entry["triangles"].items()
    ]
    if not corners:
        raise entry["triangles"].wrong("is empty")
    places = np.array([each.numbers(3) for each in corners])
    for i in np.flatnonzero(~np.isin(places, np.arange(len(vertices))).all(axis=1)):
        raise corners[i].wrong(f"must be three of the {len(vertices)} vertices, counted from 0")
    return "mesh", vertices[places.astype(int)]


def _plane(entry: Entry) -> tuple[str, np.ndarray]:
    if not (coefficients := entry["coef"].numbers(4))[:3].any():
        raise entry["coef"].wrong("must have a normal that is not zero")
    return "plane", coefficients


def shape_of(entry: Entry) -> tuple[str, np.ndarray]:
    kind = entry["type"].text().lower()
    kind = dict(zip("1234", PRIMITIVES, strict=True)).get(kind, kind)
    if kind not in PRIMITIVES:
        raise entry["type"].wrong(f"must be one of {', '.join(PRIMITIVES)}")
    if ((sizes := entry["dimensions"].numbers(PRIMITIVES[kind])) < 0).any():
        raise entry["dimensions"].wrong("must not be negative")
    return kind, sizes
