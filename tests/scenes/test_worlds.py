"""A world's distances, against MuJoCo's and against closed forms; and its files."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
import yaml
from matplotlib.path import Path
from PIL import Image
from scipy.spatial.transform import Rotation

import sbto_dist as sbto
from sbto_dist.collision import pieces
from sbto_dist.collision.bodies import Body
from sbto_dist.collision.broad_phase import routine_of
from sbto_dist.collision.polygons import quadrilaterals
from sbto_dist.plan.instants import require_clear_start


def gap(solid, world):
    """From one solid to the world. It is capped at the world's sight, which is also given."""
    solid = pieces.checked(solid, np)
    parts, radius = pieces.hulls(solid, np)
    body = Body(parts.shape[2], (parts.shape[1],) * len(parts), (0,) * len(parts), ())
    inputs = np.concatenate([np.append(part, radius) for part in parts])
    sight, found = routine_of(body.search).run(world.broad_phase.tree(body.search), np.append(1, inputs))[:2]
    return found, sight


def random_solid(kind, rng):
    """With the same as a geom."""
    centre, turn, size = rng.uniform(-1, 1, 3), Rotation.random(rng=rng), rng.uniform(0.1, 0.6, 3)
    axis = turn.as_matrix()[:, 2] * size[1]
    solid = {
        "sphere": sbto.Sphere(centre, size[0]),
        "capsule": sbto.Capsule(centre - axis, centre + axis, size[0]),
        "cylinder": sbto.Cylinder(centre, size[0], 2 * size[1], turn.as_matrix()),
        "box": sbto.TurnedBox(centre, 2 * size, turn.as_matrix()),
    }[kind]
    return solid, {
        "type": getattr(mujoco.mjtGeom, f"mjGEOM_{kind.upper()}"),
        "size": size,
        "pos": centre,
        "quat": turn.as_quat(scalar_first=True),
    }


@pytest.mark.parametrize("own", ["sphere", "capsule", "box"])
def test_distances_in_space_are_mujocos(own):
    rng, apart = np.random.default_rng(0), 0
    for kind in ["sphere", "capsule", "cylinder", "box"] * 40:
        (body, first), (obstacle, second), spec = (
            random_solid(own, rng),
            random_solid(kind, rng),
            mujoco.MjSpec(),
        )
        for geom in (first, second):
            spec.worldbody.add_geom(**geom)
        spec.option.ccd_tolerance, spec.option.ccd_iterations = 1e-10, 200
        data = mujoco.MjData(model := spec.compile())
        mujoco.mj_kinematics(model, data)
        true, (found, sight) = (
            mujoco.mj_geomDistance(model, data, 0, 1, 10, None),
            gap(body, sbto.World([obstacle])),
        )
        assert found == pytest.approx(min(true, sight), abs=1e-4) if true > 0 else found <= 1e-6
        apart += true > 0
    assert 40 < apart < 150


def test_distances_in_the_plane_are_the_least_of_all_pairs(float64):
    rng = np.random.default_rng(0)

    def box():
        return sbto.TurnedBox(rng.uniform(-8, 8, 2), rng.uniform(0.1, 2, 2), rng.uniform(0, 7))

    solids = [box() for _ in range(30)] + [sbto.Sphere(rng.uniform(-8, 8, 2), 0.3) for _ in range(10)]
    world, bodies = sbto.World(solids), [box() for _ in range(100)]
    poses = [np.array([getattr(body, name) for body in bodies]) for name in ("centre", "size", "rotation")]
    true = jax.jit(jax.vmap(lambda *pose: sbto.signed_distance(sbto.TurnedBox(*pose), solids).min()))(*poses)
    found, sight = np.transpose([gap(body, world) for body in bodies])
    assert found == pytest.approx(np.minimum(true, sight), abs=1e-9) and 10 < np.sum(found < 0) < 90


def test_a_cloud_far_from_the_origin_loses_nothing():
    rng, far = np.random.default_rng(0), 2.0**32
    points = rng.integers(0, 2**14, (5000, 3)) / 2**12
    world = sbto.World.from_points(points + far, 0.01)
    for point in rng.integers(0, 2**14, (20, 3)) / 2**12:
        found, sight = gap(sbto.Sphere(point + far, 0.02), world)
        assert found == pytest.approx(
            min(np.linalg.norm(points - point, axis=1).min() - 0.03, sight), abs=1e-12
        )


@pytest.mark.parametrize("seed", range(10))
def test_a_polygons_pieces_cover_it_and_no_more(seed):
    rng = np.random.default_rng(seed)
    angles = (np.arange(4 + 3 * seed) + rng.random(4 + 3 * seed)) * 2 * np.pi / (4 + 3 * seed)
    corners = rng.uniform(0.2, 1, (len(angles), 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    # People close a ring, go round it either way, and leave points on its edges.
    given = np.vstack([corners, (corners[-1] + corners[0]) / 2, corners[0]])[:: (-1) ** seed]
    points, world = rng.uniform(-1, 1, (200, 2)), sbto.World([sbto.Polygon(given)])
    inside = [gap(sbto.Sphere(point, 0), world)[0] < 0 for point in points]
    assert (
        inside == Path(corners).contains_points(points).tolist()
        and len(quadrilaterals(given)) <= len(corners) - 2
    )


@pytest.mark.parametrize(
    "outline",
    [
        [[0, 0], [1, 0], [1, 0.5], [3, 0.5], [1, 0.5], [1, 1], [0, 1]],
        [[0, 0], [3, 0], [3, 2], [3, 0], [1, 0], [1, 1], [0, 1]],
        [[0, 0], [1, 0.5], [3, 0.5], [4, 0], [4, 1], [3, 0.5], [1, 0.5], [0, 1]],
        [[0, 0], [4, 0], [4, 1], [3, 1], [3, 0], [1, 0], [1, 1], [0, 1]],
    ],
    ids=["a spike", "a bent spike", "a neck", "a neck along a side"],
)
def test_an_outline_that_runs_out_and_back_keeps_that_wall(outline):
    for points in (np.roll(outline, shift, axis=0)[::way] for shift in range(7) for way in (1, -1)):
        world = sbto.World([sbto.Polygon(points)])
        on_it = np.linspace(points, np.roll(points, 1, axis=0), 5).reshape(-1, 2)
        assert max(gap(sbto.Sphere(point, 0), world)[0] for point in on_it) < 1e-12
        assert gap(sbto.Sphere([2, 0.75], 0), world)[0] > 0.2


@pytest.mark.parametrize(
    "body",
    [
        lambda x: sbto.Polygon(
            x[:2]
            + np.array([[0, 0], [1, 0], [1, 1], [0.6, 0.3]])
            @ jnp.array([[jnp.cos(x[2]), jnp.sin(x[2])], [-jnp.sin(x[2]), jnp.cos(x[2])]])
        ),
        lambda x: [sbto.Sphere(x[:2], 0.2 + 0.1 * x[2]), sbto.Capsule(x[:2], x[1:], 0.1)],
    ],
)
def test_the_rows_slopes_are_those_of_differences(body, float64):
    rng = np.random.default_rng(0)
    world = sbto.World([sbto.TurnedBox(centre, (0.5, 1), centre[0]) for centre in rng.uniform(-2, 2, (4, 2))])
    rows = (
        sbto.Problem(
            np.zeros(3), 5, 3, lambda x, u, t: x + u, constraints=[sbto.Clear(body, world, 0.05, between=1)]
        )
        .constraints[0]
        .fn
    )
    at = jax.jit(lambda z: jax.jvp(lambda z: rows(z[:3], z[3:], 1), (z[:6],), (z[6:],)))
    for z in rng.uniform(-1, 1, (20, 12)) * np.repeat([2, 0.2, 1, 1], 3):
        ahead, behind = (at(z + sign * 1e-6 * np.append(z[6:], np.zeros(6)))[0] for sign in (1, -1))
        assert np.asarray(at(z)[1]) == pytest.approx(np.subtract(ahead, behind) / 2e-6, abs=1e-5)


@pytest.mark.parametrize(
    ("solids", "message"),
    [
        ([sbto.Sphere([0, 0], 1), sbto.Sphere([0, 0, 0], 1)], "solid 1: it is not in 2D"),
        ([sbto.Sphere([0, np.nan], 1)], "centre must hold finite"),
        ([sbto.Box([0, 0], [1, -1])], "high must not be below"),
        ([sbto.Cylinder([0, 0, 0], 1, -1)], "height must not be negative"),
        ([sbto.TurnedBox([0, 0, 0], [1, 1, 1], 2 * np.eye(3))], "orthonormal"),
        ([sbto.Polygon([[0, 0], [1, 1], [1, 0], [0, 1]])], "edges cross"),
        ([sbto.Polygon([[0, 0], [1, 1], [2, 2]])], "on one line"),
        (["box"], "it is a str"),
        (sbto.Sphere([0, 0], 1), "a list of solids"),
    ],
)
def test_a_wrong_solid_is_named(solids, message):
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.World(solids)


MAP = {"image": "map.png", "resolution": "5e-1", "origin": [3, -2, 0.4], "negate": 0, "free_thresh": 0.196}


@pytest.mark.parametrize("negate", [0, True])
def test_a_map_is_free_where_its_image_is_known_to_be(negate, tmp_path):
    cells = np.random.default_rng(0).choice(np.array([0, 205, 254, 254], np.uint8), (7, 9))
    Image.fromarray(255 - cells if negate else cells).save(tmp_path / "map.png")
    (tmp_path / "map.yaml").write_text(
        yaml.safe_dump(MAP | {"negate": negate}), encoding="utf-16", newline="\r\n"
    )
    world, turn = (
        sbto.World.from_map(tmp_path / "map.yaml"),
        Rotation.from_rotvec([0, 0, 0.4]).as_matrix()[:2, :2],
    )
    for (row, column), value in np.ndenumerate(np.pad(cells, 1)):
        centre = [3, -2] + turn @ [column - 0.5, 7.5 - row] / 2
        assert (gap(sbto.Sphere(centre, 0.2), world)[0] > 0) == (value == 254)


def scene(**changes):
    quarter = {"x": 0, "y": 0, "z": 0.7071, "w": 0.7071}
    item = {
        "pose": {"position": [1, 0, 0], "orientation": quarter},
        "primitives": [{"type": 3, "dimensions": [0.4, 0.1]}],
        "primitive_poses": [{"position": {"x": 2, "y": 0, "z": 0}, "orientation": [0, 1, 0, 1]}],
    }
    return (
        yaml.safe_dump(
            {"world": {"collision_objects": [item | changes | {"id": name} for name in ("can", "tin")]}}
        )
        + "---\n"
    )


def test_an_objects_pose_carries_its_primitives(tmp_path):
    (tmp_path / "scene.yaml").write_text(scene())
    world = sbto.World.from_planning_scene(tmp_path / "scene.yaml")
    assert [gap(sbto.Sphere(point, 0), world)[0] for point in ([1, 2.25, 0], [1, 2, 0.12])] == pytest.approx(
        [0.05, 0.02]
    )
    assert world.broad_phase.name_of(0) == "solid 'can'"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            scene(primitives=[{"type": "box", "dimensions": [1, 2]}]),
            r"collision_objects\[0\].primitives\[0\].dimensions must list 3",
        ),
        (scene(primitives=[{"type": "torus", "dimensions": [1]}]), "type must be one of box"),
        (scene(pose={"position": [0, "a", 0]}), r"pose.position\[1\] must be a finite number"),
        (scene(meshes=[{}]), r"meshes\[0\].vertices is missing"),
        ("name: empty", "world is missing"),
        ("", "the file must have named fields"),
        ("[" * 10_000, "nests deeper"),
        (
            "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
            "1,000,000 values",
        ),
        (" " * 2_000_001, "larger than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_scene_is_refused_by_its_file_and_field(text, message, tmp_path):
    (tmp_path / "scene.yaml").write_text(text)
    with pytest.raises(sbto.InputError, match=f"scene.yaml.*{message}"):
        sbto.World.from_planning_scene(tmp_path / "scene.yaml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "image names .*map.png"),
        ({"resolution": 0}, "resolution must be positive"),
        ({"origin": [0]}, "origin must list 3"),
    ],
)
def test_a_wrong_map_is_refused_by_its_file_and_field(change, message, tmp_path):
    (tmp_path / "map.yaml").write_text(yaml.safe_dump(MAP | change))
    with pytest.raises(sbto.InputError, match=f"map.yaml: {message}"):
        sbto.World.from_map(tmp_path / "map.yaml")


def test_a_new_kind_of_solid_needs_only_its_parts(float64):
    class Dumbbell:
        def __init__(self, centre):
            self.parts = lambda: [sbto.Sphere(centre + np.array([side, 0.0]), 0.2) for side in (-1, 1)]

    world = sbto.World([sbto.Sphere([9, 9], 1), Dumbbell(np.zeros(2))], ["far", "weights"])
    clear = sbto.Clear(Dumbbell, world)
    require_clear_start(sbto.Problem([1.0, 0.0], 2, 2, lambda x, u, t: x + u, constraints=[clear]))
    with pytest.raises(sbto.ProblemError, match=r"solid 'weights' overlap by 0\.1$"):
        require_clear_start(sbto.Problem([2.3, 0.0], 2, 2, lambda x, u, t: x + u, constraints=[clear]))
