"""Files of triangles and of points. Their libraries are slow to import, and raise errors of every kind."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from sbto_dist.errors import InputError

MESHES, CLOUDS = (".stl", ".obj", ".ply", ".off", ".glb"), (".pcd", ".ply")
MOST_TRIANGLES = 1_000_000


def read_triangles(path: Path) -> np.ndarray:
    """(N, 3, 3), of all the file's parts."""
    import trimesh

    with _reading(path, MESHES):
        triangles = np.array(trimesh.load_mesh(path, process=False, skip_materials=True).triangles, float)
    if not 0 < len(triangles) <= MOST_TRIANGLES:
        raise InputError(
            f"{path} must hold from 1 to {MOST_TRIANGLES:,} triangles, but has {len(triangles):,}"
        )
    if not np.isfinite(triangles).all():
        raise InputError(f"{path} has a vertex that is not finite")
    return triangles


def read_cloud(path: Path) -> np.ndarray:
    """(N, 3). A camera writes NaN where it saw nothing, so those are left out, and counted in a warning."""
    with _reading(path, CLOUDS):
        points, promised = _of_a_pcd(path) if path.suffix.lower() == ".pcd" else _of_a_ply(path)
    if len(points) != promised:
        raise InputError(
            f"{path} is damaged: it has {len(points):,} of the {promised:,} points that it names"
        )
    if not (seen := np.isfinite(points).all(axis=1)).all():
        warnings.warn(
            f"{path}: {np.sum(~seen):,} of {len(seen):,} points are not finite, and are left out",
            stacklevel=3,
        )
    return points[seen]


def _of_a_pcd(path: Path) -> tuple[np.ndarray, int]:
    from pypcd4 import PointCloud

    cloud = PointCloud.from_path(path)
    return np.array(cloud.numpy(("x", "y", "z")), float).reshape(-1, 3), cloud.metadata.points


def _of_a_ply(path: Path) -> tuple[np.ndarray, int]:
    from trimesh.exchange.ply import load_ply

    with path.open("rb") as file:
        found = load_ply(file, fix_texture=False, skip_materials=True)
    promised = found["metadata"]["_ply_raw"]["vertex"]["length"]
    return np.array(found.get("vertices", ()), float).reshape(-1, 3), promised


@contextmanager
def _reading(path: Path, suffixes: tuple[str, ...]) -> Iterator[None]:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in one of {', '.join(suffixes)}")
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"cannot read {path} as {path.suffix[1:].upper()}: {cause}") from None
