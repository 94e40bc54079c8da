"""The O(T) geometry against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sbto_dist as sbto
from sbto_dist.geometry.base import log_gram, project
from sbto_dist.geometry.dense import Dense
from sbto_dist.geometry.retraction import retract, tighten
from sbto_dist.geometry.transport import transport
from sbto_dist.transcription.trajectory_density import TrajectoryDensity

BATCH = 4
pytestmark = pytest.mark.usefixtures("float64")


def random_problem(seed):
    """Nonlinear and time-varying, with every kind of row."""
    rng = np.random.default_rng(seed)
    n, m, horizon = rng.integers(2, 4), 3, int(rng.integers(6, 10))
    a, b, c, d = (0.4 * rng.normal(size=shape) for shape in ((n, n), (n, m), (3, n), (3, m)))
    return sbto.Problem(
        x0=rng.normal(size=n),
        horizon=horizon,
        control_dim=m,
        dynamics=lambda x, u, t: x + 0.3 * jnp.sin(a @ x + 0.1 * t) + b @ u,
        running_cost=lambda x, u, t: x @ x + 3 * u @ u + 0.1 * jnp.sin(x[0] * u[0]),
        terminal_cost=lambda x: x[0] ** 4,
        smoothness_cost=lambda previous, u: jnp.sum((u - previous) ** 2),
        constraints=[
            sbto.Equality(lambda x, u, t: 0.2 * jnp.tanh(c[0] @ x) + u[0] + 0.2 * d[0] @ u**2),
            sbto.Equality(lambda x, u, t: c[1] @ x + 0.1 * x[0] ** 2, at=[2, horizon - 2]),
            sbto.Inequality(lambda x, u, t: jnp.array([c[2] @ x + d[2] @ u - 2, x @ x - 30]), at=range(1, 5)),
            sbto.TerminalEquality(lambda x: x[:1] + 0.1 * jnp.sin(x[1:2])),
            sbto.TerminalInequality(lambda x: x[1] - 3),
        ],
        control_bounds=([-5, -np.inf, -5], [5, np.inf, np.inf]),
        prior_std=[0.3, 0.5, 0.4],
        prior_correlation=rng.uniform(0, 0.8),
    )


def plain(density):
    """The rows and the cost at one point, by an ordinary JAX scan."""
    stages = density.stages

    def evaluate(point):
        def step(state, inputs):
            following, rows = stages.stage(stages.shared, inputs[0], state, inputs[1])
            return following, (rows, stages.stage.cost(stages.shared, inputs[0], state, inputs[1]))

        end = len(point) - stages.tail
        decisions = point[:end].reshape(density.model.horizon, -1)
        state, (rows, costs) = jax.lax.scan(step, stages.initial, (stages.steps, decisions))
        last = (stages.shared, (), state, point[end:])
        return jnp.append(rows, stages.terminal(*last)[1]), costs.sum() + stages.terminal.cost(*last)

    return evaluate


@jax.jit
def solve(geometry, points, vectors, offsets):
    frame = geometry.linearize(points)
    return frame.residual, geometry.correct(frame, vectors, offsets).vector, log_gram(frame)


@pytest.mark.parametrize(
    ("problem_seed", "coordinates"), [(0, "rollout"), (1, "rollout"), (1, "double_shooting")]
)
def test_structured_projector_equals_dense(problem_seed, coordinates):
    density = TrajectoryDensity.of(random_problem(problem_seed), coordinates)
    evaluate = plain(density)
    dense = Dense(lambda _, point: evaluate(point)[0])
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda point: evaluate(point)[0])))

    @settings(max_examples=10, deadline=None, derandomize=True)
    @given(st.integers(0, 2**32 - 1))
    def agree(seed):
        rng = np.random.default_rng(seed)
        points, vectors = rng.normal(size=(2, BATCH, len(density.is_slack)))
        jacobian = np.asarray(jacobians(points))
        offsets = np.einsum("brd,bd->br", jacobian, rng.normal(size=points.shape))
        residual, corrected, log_det = solve(density.geometry, points, vectors, offsets)
        for ours, theirs in zip(
            (residual, corrected, log_det), solve(dense, points, vectors, offsets), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, atol=1e-8, rtol=0)
        for j, vector, offset, ours in zip(jacobian, vectors, offsets, corrected, strict=True):
            np.testing.assert_allclose(
                ours, vector - np.linalg.pinv(j) @ (j @ vector + offset), atol=1e-8, rtol=0
            )

    agree()


linearize = jax.jit(Dense.linearize)
SPHERE = Dense(lambda _, x: jnp.array([x @ x - 1]))


def test_redundant_rows_are_passed_over():
    twice = Dense(lambda _, x: jnp.array([x @ x - 1, 0.0, 3 * (x @ x - 1)]))
    point, vector = jnp.array([[0.6, 0.0, 0.8]]), jnp.array([[1.0, 2.0, 3.0]])
    frame = linearize(twice, point)
    assert (frame.pivots[0] > 0).tolist() == [True, False, False]
    np.testing.assert_allclose(
        jax.jit(project)(twice, frame, vector).vector, vector - 3.0 * point, atol=1e-12
    )


def test_retraction_lands_on_the_manifold_or_says_that_it_failed():
    points = jnp.tile(jnp.array([1.0, 0.0, 0.0]), (4, 1))
    steps = jnp.array([[0, 0.1, 0], [0, 0.5, 0.5], [0, 3.0, 0], [0, jnp.nan, 0]])
    frame, converged = jax.jit(retract)(SPHERE, linearize(SPHERE, points), steps, 1e-7)
    assert converged.tolist() == [True, True, True, False]
    np.testing.assert_array_equal(frame.point[3], points[3])
    np.testing.assert_allclose(jnp.linalg.norm(frame.point, axis=1), 1, atol=1e-7)
    np.testing.assert_allclose(jnp.linalg.norm(tighten(SPHERE, frame.point), axis=1), 1, atol=1e-15)
    np.testing.assert_allclose(frame.point[0, 1], 0.1, atol=1e-3)


def test_transport_follows_the_jacobi_fields_of_the_sphere():
    """Over an arc, a vector along it keeps its length and one across it shrinks by the cosine."""
    angle = 0.1
    origin = jnp.array([[1.0, 0.0, 0.0]] * 2)
    frame = linearize(SPHERE, jnp.array([[np.cos(angle), np.sin(angle), 0.0]] * 2))
    vectors = jnp.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    exact = np.array([[-np.sin(angle), np.cos(angle), 0], [0, 0, np.cos(angle)]])
    carry = jax.jit(transport, static_argnums=4)
    np.testing.assert_allclose(carry(SPHERE, origin, frame, vectors, "curvature"), exact, atol=angle**4)
    assert np.abs(carry(SPHERE, origin, frame, vectors, "projection") - exact).max() > angle**2 / 3
