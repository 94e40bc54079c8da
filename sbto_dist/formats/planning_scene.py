"""A MoveIt planning scene, with the fields of moveit_msgs: its objects, and what it says of the robot."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbto_dist.formats.collision_objects import (
    ATTACHED,
    OBJECT,
    Attachment,
    InFrame,
    Primitive,
    attachments_of,
    primitives_of,
)
from sbto_dist.formats.contacts import Allowed
from sbto_dist.formats.fields import READ, Harmless, Refused, account, caution, harmless, read
from sbto_dist.formats.messages import (
    HEADER,
    POSE,
    STATE,
    TRANSFORM,
    RobotState,
    frame_name,
    frame_of,
    placing_of,
    state_of,
    unique,
)
from sbto_dist.text import Entry

LARGEST_SCENE = 2_000_000
WORLD_FRAMES = ("", "world", "map", "odom", "earth")
"""Those that stand still, by the conventions of ROS."""

EMPTY = "an octomap is refused unless it is empty"
SCENE = {
    **harmless("it is a label", "name", "robot_model_name"),
    "robot_state": STATE
    | {"attached_collision_objects": ATTACHED, "is_diff": Harmless("there is no earlier state")},
    "fixed_frame_transforms": {"header": HEADER, "child_frame_id": READ, "transform": TRANSFORM},
    "allowed_collision_matrix": {
        **read("entry_names", "default_entry_names", "default_entry_values"),
        "entry_values": read("enabled"),
    },
    "link_padding": read("link_name", "padding"),
    "link_scale": read("link_name", "scale"),
    "object_colors": Harmless("it is only drawn", {"id": READ, "color": read(*"rgba")}),
    "world": {
        "collision_objects": OBJECT,
        "octomap": {
            "header": Harmless(EMPTY, HEADER),
            "origin": Harmless(EMPTY, POSE),
            "octomap": {
                "header": Harmless(EMPTY, HEADER),
                **harmless(EMPTY, "binary", "id", "resolution"),
                "data": Refused("use World.from_points"),
            },
        },
    },
    "is_diff": READ,
}


class PlanningScene(NamedTuple):
    primitives: list[Primitive]
    frames: dict[str, InFrame]
    """Those that its fixed transforms place."""
    roots: dict[str, Entry]
    """The frames that it uses and does not place, each with a field that names it. They are links or the world's."""
    planning_frames: set[str]
    """Those among them that it says are the world's."""
    state: RobotState
    start: RobotState
    """The state, or what a request has made of it."""
    allowed: Allowed
    listed: dict[str, Entry]
    """The links and objects that its matrix names."""
    paddings: dict[str, tuple[float, Entry]]
    scales: dict[str, tuple[float, Entry]]
    """Of the links that it pads, and of those that it scales."""
    attachments: tuple[Attachment, ...] = ()

    def started(self, start: RobotState) -> "PlanningScene":
        """What that holds is no longer in the world."""
        held, owners = [], {each.name: each.primitives for each in self.attachments}
        for each in attachments_of(start.attached, self.frames):
            own = (
                each.primitives
                or [one for one in self.primitives if one.owner == each.name]
                or owners.get(each.name)
            )
            if not own:
                raise each.link.wrong(
                    f"holds {each.name!r}, which has no shape, and is no object of the world"
                )
            held.append(each._replace(primitives=own))
        left = [one for one in self.primitives if all(one.owner != each.name for each in held)]
        return self._replace(start=start, attachments=tuple(held), primitives=left)

    def frame(self, entry: Entry) -> InFrame:
        return self.frames.get(name := frame_name(entry), InFrame(name, np.eye(4)))

    def base(self, state: RobotState) -> InFrame:
        """Where the robot's root is."""
        if state.base is None:
            return InFrame("", np.eye(4))
        return self.frame(state.base.frame).then(state.base.placing)

    def warn_of_the_robot(self, cause: str) -> None:
        """For a use that can honour only the objects."""
        entries = [entry for _, entry in (*self.paddings.values(), *self.scales.values())]
        entries += [each.link for each in self.attachments]
        if self.state.base and not np.allclose(self.base(self.state).placing, np.eye(4)):
            entries.append(self.state.base.joint)
        for entry in entries[:1]:
            caution(entry, f"is passed over: {cause}")

    def assumed_roots(self) -> dict[str, np.ndarray]:
        """With no robot at hand, each is taken for the world's frame. Where that is in doubt, it is said."""
        named = {name: entry for name, entry in self.roots.items() if name}
        known = [name for name in named if name in WORLD_FRAMES or name in self.planning_frames]
        for name in [name for name in named if name not in known[:1]]:
            cause = f"names the frame {name!r}, which no fixed_frame_transforms places"
            advice = "If it is a link, pass the Arm to World.from_planning_scene"
            if len(named) > 1 and not ("base" in name or "link" in name):
                raise named[name].wrong(f"{cause}. {advice}")
            caution(named[name], f"{cause}, so it is taken for the world's. {advice}")
        return dict.fromkeys(self.roots, np.eye(4))


def read_planning_scene(path: Path) -> PlanningScene:
    account(scene := Entry.of(path, LARGEST_SCENE), SCENE)
    objects, state = scene["world"].get("collision_objects", []), state_of(scene.get("robot_state", {}))
    if scene.get("is_diff", False).flag():
        caution(
            scene["is_diff"], "is true, but there is no earlier scene: the world is only what this one adds"
        )
    frames, roots = _fixed_frames(scene.get("fixed_frame_transforms", []))
    if state.base and (frame := frame_name(state.base.frame)) not in frames:
        roots.setdefault(frame, state.base.frame)
    planning_frames = {*roots}
    primitives, used = primitives_of(objects.items(), frames)
    return PlanningScene(
        primitives,
        frames,
        roots | used,
        planning_frames,
        state,
        state,
        *_allowed(scene.get("allowed_collision_matrix", {})),
        _by_link(scene.get("link_padding", []), "padding", 0.0),
        _by_link(scene.get("link_scale", []), "scale", 1.0),
    ).started(state)


def _fixed_frames(listed: Entry) -> tuple[dict[str, InFrame], dict[str, Entry]]:
    """MoveIt has these the other way round from tf: each places its header's frame in its `child_frame_id`."""
    given = dict[str, tuple[Entry, np.ndarray, Entry]]()
    for item in listed.items():
        name, parent = frame_name(frame_of(item)), item.get("child_frame_id", "")
        placing = placing_of(item.get("transform", {}), "translation", "rotation")
        same = np.allclose(placing, np.eye(4), 0, 1e-9)
        if not same and (
            name in ("", frame_name(parent)) or (name == "world" and frame_name(parent) not in WORLD_FRAMES)
        ):
            raise frame_of(item).wrong(
                "must be the frame that is placed, and child_frame_id the planning frame"
            )
        if name in given:
            raise frame_of(item).wrong(f"places {name!r} a second time")
        given[name or frame_name(parent)] = parent, placing, frame_of(item)
    frames, roots = dict[str, InFrame](), dict[str, Entry]()

    def placed(frame: Entry, below: tuple[str, ...]) -> InFrame:
        if (name := frame_name(frame)) not in given or frame_name(given[name][0]) == name:
            roots.setdefault(name, frame)
            return InFrame(name, np.eye(4))
        if name in below:
            raise frame.wrong(f"places {name!r} within itself")
        if name not in frames:
            frames[name] = placed(given[name][0], (*below, name)).then(given[name][1])
        return frames[name]

    for parent, _, own in given.values():
        placed(own if own.value else parent, ())
    return frames, roots


def _allowed(matrix: Entry) -> tuple[Allowed, dict[str, Entry]]:
    """Some writers give a row as a plain list."""

    def flags(listed: Entry, names: Mapping[str, Entry]) -> dict[str, bool]:
        if len(items := listed.items()) != len(names):
            raise listed.wrong(f"must have a value for each of {len(names)} names, not {len(items)}")
        return {name: item.flag() for name, item in zip(names, items, strict=True)}

    names = unique(matrix.get("entry_names", []))
    rows = matrix.get("entry_values", [])
    pairs = dict[frozenset[str], bool]()
    if len(rows.items()) != len(names):
        raise rows.wrong(f"must have a row for each of {len(names)} entry_names, not {len(rows.items())}")
    for name, row in zip(names, rows.items(), strict=True):
        for other, flag in flags(row if isinstance(row.value, list) else row["enabled"], names).items():
            if other != name and pairs.setdefault(frozenset((name, other)), flag) != flag:
                raise rows.wrong(f"must be symmetric, but has both values for {name!r} and {other!r}")
    defaults = unique(matrix.get("default_entry_names", []))
    return Allowed(pairs, flags(matrix.get("default_entry_values", []), defaults)), defaults | names


def _by_link(listed: Entry, key: str, plain: float) -> dict[str, tuple[float, Entry]]:
    """A saved scene lists every link, and most are `plain`."""
    found = {name: (item[key].number(), item) for name, item in unique(listed, "link_name").items()}
    for value, item in found.values():
        if value <= 0 and value != plain:
            raise item[key].wrong("must be positive")
    return {name: (value, item["link_name"]) for name, (value, item) in found.items() if value != plain}
