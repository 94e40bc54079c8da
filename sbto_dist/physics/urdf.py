"""URDF and SRDF files as people have them, mended so that MuJoCo can load them."""

import os
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, TreeBuilder, tostring
from xml.parsers import expat

import mujoco
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.text import read_text

LARGEST_XML, DEEPEST_XML, MOST_LINKS = 10_000_000, 50, 1000
MESHES = (".stl", ".obj", ".msh")
"""Those that MuJoCo reads."""


def is_urdf(path: Path) -> bool:
    if path.suffix.lower() in (".urdf", ".xacro", ".mjb"):
        return path.suffix.lower() != ".mjb"
    with path.open("rb") as file:
        start = re.sub(rb"(?s)<!--.*?(-->|$)", b"", file.read(65536).replace(b"\0", b""))
    return re.findall(rb"<(\w+)", start)[:1] == [b"robot"]


def read_robot(path: Path) -> Element:
    """The root of a URDF or an SRDF. No entity is expanded."""
    parser, builder, depth = expat.ParserCreate("utf-8"), TreeBuilder(), [0]

    def refuse(cause: str) -> None:
        raise ProblemError(f"{path}, line {parser.CurrentLineNumber}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        depth[0] += 1
        if depth[0] > DEEPEST_XML:
            refuse(f"it nests deeper than {DEEPEST_XML}")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        depth[0] -= 1
        builder.end(tag)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.EntityDeclHandler = lambda *_: refuse("entities are not supported")
    try:
        parser.Parse(re.sub(r"^(\s*)<\?xml[^>]*>", r"\1", read_text(path, LARGEST_XML)), True)
    except expat.ExpatError as error:
        raise ProblemError(f"{path}, line {error.lineno}: {expat.ErrorString(error.code)}") from None
    if (root := builder.close()).tag != "robot":
        raise ProblemError(f"{path}: its root must be <robot>, not <{root.tag}>")
    return root


class Urdf:
    def __init__(self, path: Path, strict: bool = False) -> None:
        """MuJoCo passes over macros. If `strict`, they are refused."""
        self._path, self._root = path, read_robot(path)
        macro = next((each.tag for each in self._root.iter() if each.tag.startswith("xacro:")), None)
        if macro and (strict or self._root.find("link") is None):
            raise ProblemError(f"{path}: <{macro}> is a macro: run xacro on the file first")
        if not 0 < len(self._root.findall("link")) <= MOST_LINKS:
            raise ProblemError(f"{path} must have from 1 to {MOST_LINKS} <link>s")

    @property
    def speeds(self) -> dict[str, float]:
        """Of the joints that state one. Exporters write 0 for none."""
        speeds = {}
        for joint in self._root.findall("joint[limit]"):
            try:
                speeds[joint.get("name", "")] = float(joint.findall("limit")[0].get("velocity", 0))
            except ValueError:
                raise ProblemError(
                    f"{self._path}: the velocity of joint {joint.get('name')!r} must be a number"
                ) from None
        return {joint: speed for joint, speed in speeds.items() if 0 < speed < np.inf}

    def model(self, kinematic: bool = False, fused: bool = True) -> mujoco.MjModel:
        """MuJoCo fuses a link that is fixed to its parent, so each of those leaves a site of its name.

        A `kinematic` model is given any mass that it lacks.
        """
        root = Element("robot", name=self._root.get("name", "robot"))
        own = self._root.find("mujoco/compiler")
        options = dict({} if own is None else own.attrib)
        options |= (
            {"boundmass": "1e-6", "boundinertia": "1e-9", "balanceinertia": "true"} if kinematic else {}
        )
        options |= {} if fused else {"fusestatic": "false", "discardvisual": "true"}
        folder, assets = (
            self._path.parent / options.pop("meshdir", options.pop("assetdir", "")),
            dict[str, bytes](),
        )
        SubElement(extension := SubElement(root, "mujoco"), "compiler", options)
        extension.extend(each for each in self._root.findall("mujoco/*") if each.tag != "compiler")
        for link in self._root.findall("link"):
            kinds = [
                "collision",
                *["inertial"] * (not kinematic),
                *["visual"] * (options.get("discardvisual") == "false"),
            ]
            parts = (self._with_mesh(link, part, folder, assets) for part in link if part.tag in kinds)
            SubElement(root, "link", link.attrib).extend([part for part in parts if part is not None])
        root.extend([*self._root.findall("joint"), *self._root.findall("material")])
        try:
            spec = mujoco.MjSpec.from_string(tostring(root, "unicode"), assets=assets)
            for body in spec.bodies[1:] if fused else ():
                if not body.joints:
                    body.add_site(name=body.name, group=5)
            for mesh in spec.meshes if kinematic else ():
                mesh.inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL
            return spec.compile()
        except ValueError as error:
            # Its line numbers are of the mended text.
            cause = " ".join(re.sub(r",? line \d+", "", str(error)).split())
            raise ProblemError(f"MuJoCo cannot load {self._path}: {cause}") from None

    def _with_mesh(
        self, link: Element, part: Element, folder: Path, assets: dict[str, bytes]
    ) -> Element | None:
        """With its mesh among the assets. None for a visual whose mesh cannot be had."""
        if (mesh := part.find("geometry/mesh")) is None:
            return part
        given = mesh.get("filename", "")
        found = next((each for each in self._places(given, folder) if os.path.isfile(each)), None)
        if found is None or found.suffix.lower() not in MESHES:
            if part.tag == "visual":
                return None
            cause = "is not STL or OBJ" if found else "was not found, near the file or on ROS_PACKAGE_PATH"
            raise ProblemError(
                f"{self._path}: the collision mesh {given!r} of link {link.get('name')!r} {cause}"
            )
        # Meshes in different folders may share a name.
        name = f"{found.stem}_{len(assets)}{found.suffix.lower()}"
        assets[name] = _readable(found)
        copy = Element(part.tag, part.attrib)
        copy.extend(each for each in part if each.tag != "geometry")
        SubElement(SubElement(copy, "geometry"), "mesh", mesh.attrib | {"filename": name})
        return copy

    def _places(self, given: str, folder: Path) -> list[Path]:
        name = given.strip().replace("\\", "/").removeprefix("file://")
        if not (packaged := re.match(r"(?:package|model)://([^/]+)/(.*)", name)):
            return [folder / name, self._path.parent / name, folder / Path(name).name]
        package, inside = packaged.groups()
        above = list(self._path.resolve().parents)
        roots = above + [
            Path(each) for each in os.environ.get("ROS_PACKAGE_PATH", "").split(os.pathsep) if each
        ]
        roots += [
            Path(each, "share") for each in os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep) if each
        ]
        # A package's folder is often renamed, as by a download.
        return [
            *(root / package / inside for root in roots),
            *(root / inside for root in above[:3]),
            folder / Path(name).name,
        ]


def disabled_pairs(path: Path) -> set[frozenset[Any]]:
    """The links that an SRDF lets touch."""
    pairs = [
        (each.get("link1"), each.get("link2")) for each in read_robot(path).findall("disable_collisions")
    ]
    if any(None in pair for pair in pairs):
        raise ProblemError(f"{path}: each <disable_collisions> must have a link1 and a link2")
    return set(map(frozenset, pairs))


def _readable(mesh: Path) -> bytes:
    """MuJoCo reads no STL that is text."""
    content = mesh.read_bytes()
    binary = len(content) == 84 + 50 * int.from_bytes(content[80:84], "little")
    corners = (
        []
        if binary or mesh.suffix.lower() != ".stl"
        else re.findall(rb"vertex\s+(\S+)\s+(\S+)\s+(\S+)", content)
    )
    if not corners:
        return content
    faces = np.zeros(len(corners) // 3, [("normal", "<f4", 3), ("corners", "<f4", 9), ("unused", "<u2")])
    try:
        faces["corners"] = np.array(corners, float).reshape(-1, 9)
    except ValueError:
        raise ProblemError(f"{mesh} is damaged: its vertices are not triangles of numbers") from None
    return bytes(80) + len(faces).to_bytes(4, "little") + faces.tobytes()
