"""Meshes, planes and clouds, and the balls that cover a solid; judged by trimesh's own triangles and closed forms."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import sbto_dist as sbto
from sbto_dist.collision.balls import cover_of
from sbto_dist.collision.bodies import Body
from sbto_dist.collision.broad_phase import routine_of
from sbto_dist.collision.solids import Triangles

TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
EGG = trimesh.creation.icosphere(3).apply_scale([0.03, 0.04, 0.06])
CLOUD = np.array([[0, 0, 1.0], [1, 2, 3], [-1, 0.5, 0]])
PCD = "VERSION .7\nFIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\nWIDTH {0}\nHEIGHT 1\n"
PCD += "VIEWPOINT 0 0 0 1 0 0 0\nPOINTS {0}\nDATA {1}\n"
PLY = (
    "ply\nformat {1} 1.0\nelement vertex {0}\n"
    + "".join(f"property float {x}\n" for x in "xyz")
    + "end_header\n"
)


def open_box():
    """A cube of side 0.2 with no lid."""
    cube = trimesh.creation.box([0.2] * 3)
    return cube.submesh([cube.face_normals[:, 2] < 0.5], append=True)


def distances(triangles, points):
    nearest = [
        trimesh.triangles.closest_point(np.tile(each, (len(points), 1, 1)), points) for each in triangles
    ]
    return np.linalg.norm(nearest - points, axis=2).min(axis=0)


def test_a_points_gap_from_any_triangles_is_its_distance():
    rng = np.random.default_rng(0)
    for triangle in rng.normal(size=(30, 1, 3, 3)) * rng.choice([1, 0.01], (30, 1, 1, 3)):
        points = rng.normal(size=(200, 3))
        gaps = sbto.World([Triangles(triangle)]).broad_phase.gaps(points, 99.0)
        assert gaps == pytest.approx(distances(triangle, points), abs=3e-5)
    line = Triangles(np.array([[[0, 0, 0], [1, 0, 0], [2.0, 0, 0]]]))
    assert sbto.World([line]).broad_phase.gaps(np.array([[3, 0, 0], [1, 2, 0]]), 9.0) == pytest.approx(
        [1, 2], abs=3e-5
    )


def test_a_boxs_gap_from_a_triangle_is_that_of_its_nearest_point(float64):
    rng = np.random.default_rng(1)
    shares = np.array([(a, b, 120 - a - b) for a in range(121) for b in range(121 - a)])
    half = np.array([0.5, 0.3, 0.4])
    triangles = rng.normal(size=(24, 3, 3)) * 0.4 + rng.choice([-1.1, 0, 1.1], (24, 1, 3))
    body = Body.of(box := sbto.Box(-half, half))
    inputs = np.append(99.0, body.numbers(lambda _: box, None))
    for triangle in triangles:
        true = np.linalg.norm(np.maximum(np.abs(shares @ triangle / 120) - half, 0), axis=1).min()
        gap = routine_of(body.search).run(
            sbto.World([Triangles(triangle[None])]).broad_phase.tree(body.search), inputs
        )[1]
        assert true - 0.005 < max(gap, 0) <= true


@pytest.mark.parametrize("suffix", ["stl", "obj", "ply", "off", "glb"])
def test_a_mesh_is_placed_and_left_hollow(tmp_path, suffix):
    open_box().export(tmp_path / f"bin.{suffix}")
    world = sbto.World([sbto.Mesh(tmp_path / f"bin.{suffix}", [1, 2, 3], TURN, scale=[1, 2, 1])])
    points = [1, 2, 3] + np.array([[0, 0, 0.05], [0, 0, 0.3], [0, 0.25, 0]]) @ TURN.T
    assert world.broad_phase.gaps(points, 9.0) == pytest.approx([0.1, np.hypot(0.1, 0.2), 0.05], abs=3e-5)


def test_a_plane_fills_what_is_behind_it_and_does_not_widen_the_sight():
    ball = sbto.Sphere([0, 0, 9], 1)
    world = sbto.World([sbto.Plane([0, 0, 1], [0, 3, 4]), ball])
    assert world.broad_phase.gaps(np.array([[900, 0, 2], [5, -2, 0]]), 9.0) == pytest.approx([0.8, -2])
    assert world.broad_phase.obstacles().sight < 4


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.pcd", (PCD.format(3, "ascii") + "".join(f"{x} {y} {z} 0\n" for x, y, z in CLOUD)).encode()),
        ("a.PCD", PCD.format(3, "binary").encode() + np.pad(CLOUD, ((0, 0), (0, 1))).astype("<f4").tobytes()),
        (
            "a.ply",
            (PLY.format(3, "ascii") + "".join(f"{x} {y} {z}\n" for x, y, z in CLOUD))
            .replace("\n", "\r\n")
            .encode(),
        ),
        ("a.ply", PLY.format(3, "binary_big_endian").encode() + CLOUD.astype(">f4").tobytes()),
    ],
)
def test_a_cloud_is_read_whole_or_refused(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    read, given = (sbto.World.from_points(each, 0.1).broad_phase.pieces for each in (tmp_path / name, CLOUD))
    assert read == pytest.approx(given)
    (tmp_path / name).write_bytes(content[:-16])
    with pytest.raises(sbto.InputError, match=name):
        sbto.World.from_points(tmp_path / name, 0.1)


def test_points_that_a_camera_did_not_see_are_counted(tmp_path):
    (tmp_path / "a.pcd").write_text(PCD.format(2, "ascii") + "nan nan nan 0\n1 2 3 0\n")
    with pytest.warns(UserWarning, match="1 of 2 points are not finite"):
        assert len(sbto.World.from_points(tmp_path / "a.pcd", 0.1).solids) == 1


@pytest.mark.parametrize(
    ("name", "message"),
    [("none.stl", "no such file"), ("a.dae", "must end in"), ("a.stl", "from 1 to"), ("a.ply", "as PLY")],
)
def test_a_file_that_is_no_mesh_is_refused_by_name(tmp_path, name, message):
    for each in ("a.dae", "a.stl", "a.ply"):
        (tmp_path / each).write_text("no mesh")
    with pytest.raises(sbto.InputError, match=f"{name}.*{message}"):
        sbto.Mesh(tmp_path / name)


@pytest.mark.parametrize(
    ("solid", "surface"),
    [
        (sbto.Box([-0.25, -0.02, -0.02], [0.25, 0.02, 0.02]), trimesh.creation.box([0.5, 0.04, 0.04])),
        (sbto.Cylinder([0, 0, 0], 0.05, 0.2), trimesh.creation.cylinder(0.05, 0.2, 200)),
        (sbto.Capsule([0, 0, -0.1], [0, 0, 0.1], 0.03), trimesh.creation.capsule(0.2, 0.03, [64, 64])),
        (Triangles(np.array(open_box().triangles)), open_box()),
        (Triangles(np.array(EGG.triangles)), EGG),
    ],
)
def test_balls_hold_a_surface_and_stand_out_little_and_less_where_they_are_made_finer(solid, surface):
    def near(balls, _):
        return np.linalg.norm(balls[:, :3] - surface.vertices[0], axis=1) < balls[:, 3] + 0.01

    rng, world, coarse = np.random.default_rng(0), sbto.World([solid]), cover_of(solid, 0.005)
    points = np.vstack([surface.vertices[::10], trimesh.sample.sample_surface(surface, 1000, seed=0)[0]])
    for cover in (coarse, fine := coarse.finer(near, 0.0004)):
        balls = cover.balls
        assert np.all(
            (np.linalg.norm(points[:, None] - balls[:, :3], axis=2) - balls[:, 3]).min(axis=1) < 1e-9
        )
        ways = rng.normal(size=(20, len(balls), 3))
        outermost = balls[:, :3] + balls[:, 3:] * ways / np.linalg.norm(ways, axis=2, keepdims=True)
        outside = surface is not EGG or np.linalg.norm(outermost / EGG.bounds[1], axis=2) > 1
        bulges = (world.broad_phase.gaps(outermost, 1.0) * outside).max(axis=0)
        assert 0.002 < bulges.max() < 0.0052 or cover is fine
    assert bulges[near(fine.balls, None)].max() < 0.00052
