"""A URDF, to version 1.2, with the fields and the defaults of urdfdom."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from sbto_dist.errors import ProblemError
from sbto_dist.formats.elements import Attribute, Tag, read_robot
from sbto_dist.formats.fields import OTHERS, READ, Harmless, account, harmless, nearest, read
from sbto_dist.formats.joint_limits import JointLimits, least

MOST_LINKS, VERSIONS = 1000, ("1.0", "1.1", "1.2")
KINDS = ("revolute", "continuous", "prismatic", "fixed", "floating", "planar", "spherical")
"""The last is MuJoCo's and Bullet's own."""
RANGED = ("revolute", "prismatic")
SHAPES = {
    "box": {"size": 3},
    "sphere": {"radius": 1},
    "cylinder": {"radius": 1, "length": 1},
    "capsule": {"radius": 1, "length": 1},
    "mesh": {},
}
"""How many numbers each of their sizes has."""

DRAWN, SIMULATED = "it is only drawn", "it is for a simulator or a driver"
ORIGIN = read("xyz", "rpy", "quat_xyzw")
GEOMETRY = {f"<{shape}>": read(*sizes) for shape, sizes in SHAPES.items()} | {
    "<mesh>": read("filename", "scale"),
    "name": Harmless("it is a label"),
}
LINK = {
    "name": READ,
    "<collision>": {
        "name": READ,
        "<origin>": ORIGIN,
        "<geometry>": GEOMETRY,
        "<material>": Harmless(DRAWN),
        **harmless(SIMULATED, "<verbose>", "<contact_coefficients>", "<surface>", "group", "concave"),
        OTHERS: None,
    },
    "<inertial>": {
        "<origin>": ORIGIN,
        "<mass>": read("value"),
        "<inertia>": read("ixx", "ixy", "ixz", "iyy", "iyz", "izz"),
        OTHERS: None,
    },
    "<visual>": Harmless(DRAWN),
    **harmless(SIMULATED, "type", "concave", "<contact>", "<surface>", "<gravity>", "<kinematic>"),
    **harmless(
        "it is another program's own geometry",
        "<self_collision_checking>",
        "<collision_checking>",
        "<self_filter>",
    ),
    OTHERS: None,
}
JOINT = {
    **read("name", "type"),
    "<origin>": ORIGIN,
    "<parent>": read("link"),
    "<child>": read("link"),
    "<axis>": {"xyz": READ, "rpy": Harmless("some exporters write it, and no parser reads it")},
    "<limit>": {
        **read("lower", "upper", "effort", "velocity", "acceleration", "deceleration", "jerk"),
        **harmless(SIMULATED, "command_effort", "current", "gear_velocity"),
    },
    "<safety_controller>": {
        **read("soft_lower_limit", "soft_upper_limit"),
        **harmless("they are a controller's gains", "k_position", "k_velocity"),
    },
    "<mimic>": read("joint", "multiplier", "offset"),
    "<dynamics>": {
        **read("damping", "friction"),
        **harmless(SIMULATED, "D", "K", "mu_coulomb", "mu_viscous", "spring_reference", "spring_stiffness"),
        OTHERS: None,
    },
    "<calibration>": Harmless("it is for homing", read("rising", "falling", "reference_position")),
    **harmless(SIMULATED, "dont_collapse", "<joint_properties>"),
    OTHERS: None,
}
ROBOT = {
    "version": READ,
    "<link>": LINK,
    "<joint>": JOINT,
    "<mujoco>": read("<compiler>", "<option>", "<size>") | {OTHERS: None},
    **harmless("it is a label", "name", "path"),
    "<material>": Harmless(DRAWN),
    **harmless(SIMULATED, "<gazebo>", "<transmission>", "<ros2_control>", "<sensor>"),
    OTHERS: None,
}


class UrdfJoint(NamedTuple):
    kind: str
    parent: str
    child: str
    limits: JointLimits
    effort: float | None
    leader: str | None
    """The one that it mimics."""


def is_urdf(path: Path) -> bool:
    if path.suffix.lower() in (".urdf", ".xacro", ".mjb"):
        return path.suffix.lower() != ".mjb"
    with path.open("rb") as file:
        start = re.sub(rb"(?s)<!--.*?(-->|$)", b"", file.read(65536).replace(b"\0", b""))
    return re.findall(rb"<(\w+)", start)[:1] == [b"robot"]


class Urdf:
    def __init__(self, path: Path) -> None:
        self.path, self.robot = path, read_robot(path)
        account(self.robot, ROBOT)
        version = self.robot.get("version", "1.0")
        if version.text().strip() not in VERSIONS:
            raise version.wrong(f"must be from {VERSIONS[0]} to {VERSIONS[-1]}, not {version.value!r}")
        self._minor = VERSIONS.index(version.text().strip())
        self.links, self.nodes = self._by_name("link"), self._by_name("joint")
        if not 0 < len(self.links) <= MOST_LINKS:
            raise ProblemError(f"{path} must have from 1 to {MOST_LINKS} <link>s")
        self.joints = {name: self._joint(node) for name, node in self.nodes.items()}
        self._require_one_tree()

    def origin(self, owner: Tag) -> tuple[np.ndarray, np.ndarray]:
        """Its place, and its roll, pitch and yaw."""
        if (origin := owner.one("origin")) is None:
            return np.zeros(3), np.zeros(3)
        place = origin.get("xyz", "0 0 0").vector(3)
        if "quat_xyzw" not in origin:
            return place, origin.get("rpy", "0 0 0").vector(3)
        quaternion = origin["quat_xyzw"]
        if "rpy" in origin or not self._minor:
            raise quaternion.wrong(
                "cannot stand beside rpy" if "rpy" in origin else 'needs <robot version="1.1">'
            )
        if not quaternion.vector(4).any():
            raise quaternion.wrong("must not be zero")
        # Where the pitch is a right angle, any of the many answers will do.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return place, Rotation.from_quat(quaternion.vector(4)).as_euler("xyz")

    def _by_name(self, tag: str) -> dict[str, Tag]:
        found = dict[str, Tag]()
        for node in self.robot.all(tag):
            if found.setdefault(node["name"].text(), node) is not node:
                raise node.wrong("is given twice")
        return found

    def _joint(self, node: Tag) -> UrdfJoint:
        if (kind := node["type"].text()) not in KINDS:
            raise node["type"].wrong(f"must be one of {', '.join(KINDS[:-1])}, not {kind!r}")
        ends = [node.required(end)["link"] for end in ("parent", "child")]
        for end in ends:
            if end.text() not in self.links:
                raise end.wrong(f"names {end.text()!r}, which is no link{nearest(end.text(), self.links)}")
        (parent, child), limit = (end.text() for end in ends), node.one("limit") if kind != "fixed" else None
        limits, effort = JointLimits(), None
        if limit:
            limits = self._range(limit, node.one("safety_controller")) if kind in RANGED else limits
            limits = limits._replace(
                speed=_rate(limit, "velocity"),
                acceleration=_rate(limit, "acceleration", "drake:acceleration"),
                deceleration=_rate(limit, "deceleration"),
                jerk=_rate(limit, "jerk"),
            )
            limits = limits._replace(effort=(effort := _rate(limit, "effort")))
        if kind == "fixed" or not (mimic := node.one("mimic")):
            return UrdfJoint(kind, parent, child, limits, effort, None)
        if (leader := mimic["joint"].text()) not in self.nodes:
            raise mimic["joint"].wrong(f"names {leader!r}, which is no joint{nearest(leader, self.nodes)}")
        offset, _ = (mimic.get(name, 0).number() for name in ("offset", "multiplier"))
        if self.nodes[leader]["type"].text() == "fixed":
            return UrdfJoint(kind, parent, child, JointLimits(offset, offset), effort, None)
        if not {kind, self.nodes[leader]["type"].text()} <= {*RANGED, "continuous"}:
            raise mimic.wrong("can only tie two joints that each have one position")
        return UrdfJoint(kind, parent, child, limits, effort, leader)

    def _range(self, limit: Tag, safety: Tag | None) -> JointLimits:
        """An end that is left out is 0, but version 1.2 wants both."""
        low, high = (
            _bound(limit[end] if self._minor > 1 else limit.get(end, 0)) for end in ("lower", "upper")
        )
        if safety is None or not ("soft_lower_limit" in safety or "soft_upper_limit" in safety):
            return JointLimits(low, high)
        soft = [_bound(safety.get(f"soft_{end}_limit", 0)) for end in ("lower", "upper")]
        return JointLimits(low, high, soft[0], soft[1])

    def _require_one_tree(self) -> None:
        """A link that has lost its joint would else stand still at the origin."""
        parents = dict[str, str]()
        for name, joint in self.joints.items():
            if parents.setdefault(joint.child, name) != name:
                raise self.nodes[name].wrong(f"has the same child as {parents[joint.child]!r}")
        roots = [link for link in self.links if link not in parents]
        reached = roots[:1]
        for link in reached:
            reached += [joint.child for joint in self.joints.values() if joint.parent == link]
        if loose := [link for link in self.links if link not in {*reached}]:
            raise self.links[loose[0]].wrong(
                f"is not joined to {f'the root, {roots[0]!r}' if roots else 'a root'}"
            )


def _bound(entry: Attribute) -> float:
    return float(entry.text()) if re.fullmatch(r"[+-]?inf", entry.text().lower()) else entry.number()


def _rate(limit: Tag, *names: str) -> float | None:
    """The least of these. Exporters write 0 for none."""
    return least(*(_bound(limit[name]) for name in names if name in limit))


def shape_of(part: Tag) -> Tag:
    """The one of a collision or a visual, with its sizes checked."""
    geometry = part.required("geometry")
    shapes = [shape for tag in SHAPES for shape in geometry.all(tag)]
    if len(shapes) != 1:
        raise geometry.wrong(f"must hold one shape, not {len(shapes)}")
    for name, count in SHAPES[shapes[0].value.tag].items():
        if (shapes[0][name].vector(count) <= 0).any():
            raise shapes[0][name].wrong("must be positive")
    shapes[0].get("scale", "1 1 1").vector(3)
    return shapes[0]
