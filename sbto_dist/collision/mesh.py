"""`Mesh`: a solid from a file."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from sbto_dist import checks
from sbto_dist.collision.pieces import checked
from sbto_dist.collision.solids import Triangles, TurnedBox
from sbto_dist.errors import ProblemError
from sbto_dist.formats.surfaces import read_triangles


class Mesh:
    """The triangles of an STL, OBJ, PLY, OFF or GLB file, for a `World` or a load. It is not filled in.

    It is scaled, by a number or one for each axis; turned, so that the columns of `rotation` are its axes; and moved.
    """

    def __init__(
        self, path: str | os.PathLike[str], position: Any = None, rotation: Any = None, scale: Any = 1.0
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"a Mesh takes the path of a file, not a {type(path).__name__}")
        self.path, self.scale = Path(path).expanduser(), checks.per_entry("a Mesh's scale", scale, 3)
        if not self.scale.all():
            raise ProblemError("a Mesh's scale must not be zero")
        position = np.zeros(3) if position is None else position
        rotation = np.eye(3) if rotation is None else rotation
        if (position := checks.numbers("a Mesh's position", position)).shape != (3,):
            raise ProblemError(f"a Mesh's position must have shape (3,), but has shape {position.shape}")
        try:
            self.position = position
            self.rotation = checked(TurnedBox(position, np.ones(3), rotation), np).rotation
        except ProblemError as error:
            raise ProblemError(str(error).replace("the TurnedBox's", "a Mesh's")) from None
        self.triangles = self.position + (self.scale * read_triangles(self.path)) @ self.rotation.T

    def parts(self) -> list[Triangles]:
        """As a `World` holds it."""
        return [Triangles(self.triangles)]

    def __repr__(self) -> str:
        return f"Mesh({str(self.path)!r}, {len(self.triangles)} triangles)"
