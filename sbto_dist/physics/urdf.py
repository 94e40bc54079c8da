"""A URDF as a MuJoCo model. MuJoCo's importer has defaults of its own, so it is given a copy that leaves it none."""

import re
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import mujoco
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.formats.elements import Tag
from sbto_dist.formats.urdf import RANGED, Urdf, shape_of
from sbto_dist.physics.meshes import MESHES, Meshes, readable
from sbto_dist.physics.quiet import no_log_file

MASSLESS = {"boundmass": "1e-6", "boundinertia": "1e-9", "balanceinertia": "true"}
UNFUSED = {"fusestatic": "false", "discardvisual": "true"}


@no_log_file()
def model_of(urdf: Urdf, kinematic: bool = False, fused: bool = True) -> mujoco.MjModel:
    """MuJoCo fuses a link that is fixed to its parent, so each of those leaves a site of its name.

    A `kinematic` model is given any mass that it lacks. Any other gets a motor on each joint that moves by itself.
    """
    copy = _Copy(urdf, (MASSLESS if kinematic else {}) | ({} if fused else UNFUSED), kinematic)
    try:
        spec = mujoco.MjSpec.from_string(tostring(copy.root, "unicode"), assets=copy.assets)
        for body in spec.bodies[1:] if fused else ():
            if not body.joints:
                body.add_site(name=body.name, group=5)
        for mesh in spec.meshes if kinematic else ():
            mesh.inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL
        if not kinematic:
            _add_motors(spec, urdf)
        model = spec.compile()
    except ValueError as error:
        # Its line numbers are of the copy.
        cause = " ".join(re.sub(r",? line \d+", "", str(error)).split())
        raise ProblemError(f"MuJoCo cannot load {urdf.path}: {cause}") from None
    # The compiler would refuse a range whose ends are equal.
    for name, (low, high) in ((name, joint.limits.range) for name, joint in urdf.joints.items()):
        if low <= high and urdf.joints[name].limits.lowest is not None:
            model.joint(name).range, model.joint(name).limited = (low, high), True
        elif urdf.joints[name].kind in RANGED and not kinematic:
            raise urdf.nodes[name].wrong("needs a <limit> whose lower is not above its upper")
    return model


def _add_motors(spec: mujoco.MjSpec, urdf: Urdf) -> None:
    for name in (each.name for each in spec.joints if each.name in urdf.joints):
        if (joint := urdf.joints[name]).kind in (*RANGED, "continuous") and not joint.leader:
            motor = spec.add_actuator(name=name, target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
            if joint.effort:
                motor.ctrllimited, motor.ctrlrange = True, (-joint.effort, joint.effort)


class _Copy:
    def __init__(self, urdf: Urdf, options: dict[str, str], kinematic: bool) -> None:
        self._urdf, self.assets = urdf, dict[str, bytes]()
        self.root = Element("robot", name=urdf.robot.get("name", "robot").text())
        own = [each for extension in urdf.robot.all("mujoco") for each in extension.value]
        options = {k: v for each in own if each.tag == "compiler" for k, v in each.attrib.items()} | options
        self._meshes = Meshes(urdf, urdf.path.parent / options.pop("meshdir", options.pop("assetdir", "")))
        SubElement(extension := SubElement(self.root, "mujoco"), "compiler", options)
        extension.extend(each for each in own if each.tag != "compiler")
        for name, node in urdf.links.items():
            link = SubElement(self.root, "link", name=name)
            if not kinematic and (inertial := node.one("inertial")):
                link.append(self._placed(inertial, [*filter(None, map(inertial.one, ("mass", "inertia")))]))
            for part in (node.child(each) for each in node.value):
                if part.value.tag == "collision":
                    link.append(self._with_shape(part, name))
                elif part.value.tag == "visual" and options.get("discardvisual") == "false":
                    with suppress(ProblemError):
                        link.append(self._with_shape(part, name))
        self.root.extend([*map(self._joint, urdf.nodes), *urdf.robot.value.findall("material")])

    def _placed(self, node: Tag, kept: list[Tag]) -> Element:
        copy = Element(node.value.tag, {key: node[key].text() for key in ("name", "type") if key in node})
        place, turn = self._urdf.origin(node)
        SubElement(copy, "origin", xyz=_text(place), rpy=_text(turn))
        copy.extend(each.value for each in kept)
        return copy

    def _with_shape(self, part: Tag, link: str) -> Element:
        shape, copy = shape_of(part), self._placed(part, part.all("material")[:1])
        own = {"filename": self._asset(shape, link)} if shape.value.tag == "mesh" else {}
        SubElement(SubElement(copy, "geometry"), shape.value.tag, shape.value.attrib | own)
        return copy

    def _asset(self, mesh: Tag, link: str) -> str:
        found = self._meshes.find(mesh)
        if found is None or found.suffix.lower() not in MESHES:
            cause = "is not STL or OBJ" if found else "was not found, near the file or on ROS_PACKAGE_PATH"
            raise ProblemError(
                f"{mesh.path}: the collision mesh {mesh['filename'].text()!r} of link {link!r} {cause}"
            )
        # Meshes in different folders may share a name.
        name = f"{found.stem}_{len(self.assets)}{found.suffix.lower()}"
        self.assets[name] = readable(found)
        return name

    def _joint(self, name: str) -> Element:
        node, joint = self._urdf.nodes[name], self._urdf.joints[name]
        tags = "parent", "child", "dynamics", *["mimic"] * bool(joint.leader)
        copy = self._placed(node, [*filter(None, map(node.one, tags))])
        if joint.kind not in ("fixed", "floating") and (axis := node.one("axis")):
            if not axis["xyz"].vector(3).any():
                raise axis["xyz"].wrong("must not be zero")
            SubElement(copy, "axis", xyz=_text(axis["xyz"].vector(3)))
        if joint.effort:
            SubElement(copy, "limit", effort=repr(joint.effort))
        return copy


def _text(numbers: Any) -> str:
    return " ".join(map(repr, np.asarray(numbers).tolist()))
