"""Signed distances against convex hulls and bounded least squares, and their slopes against finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.transform import Rotation

import sbto_dist as sbto
from sbto_dist import lanes

KINDS = ("sphere", "capsule", "box")
PAIRS = [(size, *pair) for size in (2, 3) for pair in itertools.combinations_with_replacement(KINDS, 2)]


def random_solids(rng, size, count):
    """Centres, axes, half sizes and radii. Half lie on a lattice, where sides are parallel and corners tie."""
    angles = rng.uniform(-3, 3, (count, 3)) * ([1, 1, 1] if size == 3 else [0, 0, 1])
    centres, halves = rng.uniform(-1, 1, (count, size)), rng.uniform(0.1, 0.9, (count, size))
    angles[::2] = np.pi / 2 * np.round(angles[::2] / 2)
    centres[::2], halves[::2] = np.round(4 * centres[::2]) / 4, np.ceil(4 * halves[::2]) / 4
    axes = Rotation.from_euler("xyz", angles).as_matrix()[:, :size, :size]
    return centres, axes, halves, rng.uniform(0, 0.3, count)


def solid(kind, centre, axes, half, radius):
    if kind == "box":
        return sbto.TurnedBox(centre, 2 * half, axes)
    reach = half[0] * axes[:, 0]
    return (
        sbto.Sphere(centre, radius)
        if kind == "sphere"
        else sbto.Capsule(centre - reach, centre + reach, radius)
    )


def reference(kinds, a, b):
    """The solids' difference is a zonotope, grown by their radii. This is the origin's distance from it."""
    counts = [{"sphere": 0, "capsule": 1, "box": 3}[kind] for kind in kinds]
    edges = np.hstack(
        [(axes * half)[:, :count] for (_, axes, half, _), count in zip((a, b), counts, strict=True)]
    )
    offset, grown = a[0] - b[0], a[3] * (kinds[0] != "box") + b[3] * (kinds[1] != "box")
    if not edges.size:
        return np.linalg.norm(offset) - grown
    gap = np.linalg.norm(lsq_linear(edges, offset, (-1, 1), "bvls", 1e-15).fun)
    if gap < 1e-9:
        try:
            faces = ConvexHull(
                np.array([*itertools.product((-1, 1), repeat=edges.shape[1])]) @ edges.T
            ).equations
        except QhullError:
            return -grown
        gap = (faces[:, :-1] @ offset + faces[:, -1]).max()
    return gap - grown


@pytest.mark.parametrize(("size", "first", "second"), PAIRS)
def test_distances_and_slopes(float64, size, first, second):
    rng = np.random.default_rng(size)
    a, b = random_solids(rng, size, 200), random_solids(rng, size, 200)

    def distance(move, a, b):
        turn = (
            jnp.eye(size)
            .at[:2, :2]
            .set(jnp.cos(move[-1]) * np.eye(2) + jnp.sin(move[-1]) * np.array([[0, -1], [1, 0]]))
        )
        return sbto.signed_distance(solid(second, b[0] + move[:-1], turn @ b[1], *b[2:]), solid(first, *a))

    def step(_, carry, __, inputs):
        return carry, jax.value_and_grad(distance)(*inputs)

    @jax.jit
    def run(moves):
        inputs = jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1)[None], (moves, a, b))
        values, slopes = lanes.scan(step, (), (), (), inputs)[1]
        return values[0], slopes[0].T

    nudge = 1e-6 * rng.normal(size=(200, size + 1))
    (values, slopes), after, before = run(0 * nudge), run(nudge)[0], run(-nudge)[0]
    expected = [reference((first, second), [p[i] for p in a], [p[i] for p in b]) for i in range(200)]
    np.testing.assert_allclose(values, expected, atol=1e-7)
    assert values.min() < 0 < values.max() and np.isfinite(slopes).all()
    np.testing.assert_allclose(np.sum(slopes * nudge, axis=1)[1::2], (after - before)[1::2] / 2, atol=1e-10)
    # However deep the overlap, the slope says which way to move.
    np.testing.assert_allclose(np.linalg.norm(slopes[1::2, :-1], axis=1), 1, atol=1e-6)


def test_coincident_centres_still_have_a_way_out(float64):
    for other in (sbto.Sphere([0, 0], 1), sbto.Capsule([0, 0], [0, 0], 1), sbto.Box([-1, -1], [1, 1])):
        value, slope = jax.value_and_grad(lambda x, o=other: sbto.signed_distance(sbto.Sphere(x, 0.5), o))(
            np.zeros(2)
        )
        assert value == -1.5 and np.linalg.norm(slope) > 0.5


def test_a_list_keeps_its_order():
    others = [sbto.Box([2, -1], [3, 1]), sbto.Sphere([0, 5], 1), sbto.TurnedBox([-4, 0], [2, 2], np.pi / 4)]
    others.append(sbto.Capsule([-1, -7], [1, -7], 0.5))
    point = sbto.Sphere([0, 0], 0)
    np.testing.assert_allclose(sbto.signed_distance(point, others), [2, 4, 4 - 2**0.5, 6.5], rtol=1e-6)
    assert sbto.signed_distance(point, []).shape == (0,)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (sbto.Sphere([0, 0, 0], 1), "all in 2D or all in 3D"),
        (sbto.Tube([0, 0], [1, 1], 1), "not Tube"),
        (sbto.Box([0, 0], [1, 1, 1]), "2 or 3 coordinates"),
        (sbto.TurnedBox([0, 0, 0], [1, 1, 1], 0.3), "rotation is a matrix"),
    ],
)
def test_wrong_solids_are_named(other, message):
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.signed_distance(sbto.Sphere([0, 0], 1), other)


def test_a_difference_of_angles_ignores_whole_turns(float64):
    a, b = np.random.default_rng(0).uniform(-30, 30, (2, 100))
    np.testing.assert_allclose(sbto.angle_difference(a, b), np.angle(np.exp(1j * (a - b))), atol=1e-12)
    assert jax.grad(sbto.angle_difference)(7.0, 0.0) == 1
