"""Finding the meshes that a URDF names, and reading them as MuJoCo can."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.formats.elements import Tag
from sbto_dist.formats.fields import caution
from sbto_dist.formats.urdf import Urdf

MESHES = (".stl", ".obj", ".msh")
"""Those that MuJoCo reads."""
PACKAGE_DEPTH = 3
"""The folders above a URDF, of which one may be its own package."""


class Meshes:
    """`folder` is where a plain name is sought."""

    def __init__(self, urdf: Urdf, folder: Path) -> None:
        self._path, self._folder, self._above = urdf.path, folder, list(urdf.path.resolve().parents)
        named = [_parts(mesh.get("filename", "")) for mesh in urdf.robot.value.iter("mesh")]
        self._packages = {package for package, _ in named if package}
        self._used = {
            _parts(mesh.get("filename", "")) for mesh in urdf.robot.value.iterfind("link/collision/*/mesh")
        }
        self._warned = False

    def find(self, mesh: Tag) -> Path | None:
        """Where it is said to be; or else, with a warning, a file of its name that can stand for no other."""
        own = _parts(mesh["filename"].text())
        if found := next(filter(os.path.isfile, self._stated(*own)), None):
            return found
        taken = {
            place.resolve()
            for other in self._used - {own}
            for place in (*self._stated(*other), *self._likely(*other))
        }
        found = next(
            (at for at in self._likely(*own) if os.path.isfile(at) and at.resolve() not in taken), None
        )
        if found and not self._warned:
            caution(
                mesh["filename"],
                f"is {mesh['filename'].text()!r}, which was not found, so {found} stands for it",
            )
            self._warned = True
        return found

    def _stated(self, package: str, inside: str) -> list[Path]:
        if not package:
            return [self._folder / inside, self._path.parent / inside]
        roots = [
            *self._above,
            *_listed("ROS_PACKAGE_PATH"),
            *(each / "share" for each in _listed("AMENT_PREFIX_PATH")),
        ]
        own = [folder for folder in self._above if self._package_of(folder) == package]
        return [*(root / package / inside for root in roots), *(folder / inside for folder in own)]

    def _likely(self, package: str, inside: str) -> Iterator[Path]:
        """People move meshes beside the file, or rename its package. But one package's never stand for another's."""
        above = self._above[:PACKAGE_DEPTH]
        if package and all(self._package_of(folder) in (None, package) for folder in above):
            yield from (folder / inside for folder in above)
        yield self._folder / Path(inside).name

    def _package_of(self, folder: Path) -> str | None:
        """By its manifest; or by its name, to which a download adds a branch or a version."""
        if os.path.isfile(manifest := folder / "package.xml"):
            name = re.search(rb"<name>\s*([\w-]+)\s*</name>", manifest.read_bytes())
            return name[1].decode() if name else None
        like = [package for package in self._packages if f"{folder.name}-".startswith(f"{package}-")]
        return max(like, key=len, default=None)


def readable(mesh: Path) -> bytes:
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


def _parts(given: str) -> tuple[str, str]:
    """The package, if there is one, and the path within it."""
    name = given.strip().replace("\\", "/").removeprefix("file://")
    packaged = re.match(r"(?:package|model)://([^/]+)/(.*)", name)
    return (packaged[1], packaged[2]) if packaged else ("", name)


def _listed(variable: str) -> list[Path]:
    return [Path(each) for each in os.environ.get(variable, "").split(os.pathsep) if each]
