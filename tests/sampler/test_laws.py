"""The sampler against laws that are known exactly."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sbto_dist as sbto

T, DT, TEMPERATURE, STD, CORRELATION = 12, 0.25, 0.5, 1.5, 0.6
A, B = np.array([[1, DT], [0, 1]]), np.array([0, DT])
X0, GOAL = np.array([1.0, 0.0]), np.array([-1.0, 0.5])

LINEAR_QUADRATIC = sbto.Problem(
    x0=X0,
    horizon=T,
    control_dim=1,
    dynamics=lambda x, u, t: A @ x + B * u[0],
    running_cost=lambda x, u, t: x @ x + 0.3 * u @ u,
    constraints=[sbto.TerminalEquality(lambda x: x - GOAL)],
    initial_controls=np.full((T, 1), 0.5),
    prior_std=STD,
    prior_correlation=CORRELATION,
)


def conditioned_gaussian():
    """The mean and standard deviation of each control."""
    free, forced = [X0], [np.zeros((2, T))]
    for t in range(T):
        free.append(A @ free[-1])
        forced.append(A @ forced[-1] + np.outer(B, np.eye(T)[t]))
    prior = np.linalg.inv(STD**2 * CORRELATION ** np.abs(np.subtract.outer(range(T), range(T))))
    precision = prior + 2 / TEMPERATURE * (sum(g.T @ g for g in forced[:T]) + 0.3 * np.eye(T))
    shift = prior @ np.full(T, 0.5) - 2 / TEMPERATURE * sum(
        g.T @ f for g, f in zip(forced[:T], free, strict=False)
    )
    covariance = np.linalg.inv(precision)
    mean, end = covariance @ shift, forced[T]
    gain = covariance @ end.T @ np.linalg.inv(end @ covariance @ end.T)
    return mean + gain @ (GOAL - free[T] - end @ mean), np.sqrt(np.diag(covariance - gain @ end @ covariance))


@pytest.mark.parametrize(("finish", "epochs", "tolerance"), [("none", None, 0.15), ("refine", 5, 0.05)])
def test_linear_quadratic_moments(finish, epochs, tolerance):
    result = sbto.solve(
        LINEAR_QUADRATIC, samples=8000, seed=0, temperature=TEMPERATURE, finish=finish, epochs=epochs
    )
    mean, std = conditioned_gaussian()
    assert result.feasible.all()
    assert np.abs((result.controls[:, :, 0].mean(axis=0) - mean) / std).max() < tolerance
    assert np.abs(result.controls[:, :, 0].std(axis=0) / std - 1).max() < tolerance
    assert len(result.routes) == 1


COVARIANCE = np.array([[1.0, 0.8, 0.0], [0.8, 1.0, 0.3], [0.0, 0.3, 0.6]])
GAUSSIAN = sbto.Target(lambda x: x @ np.linalg.inv(COVARIANCE) @ x / 2, start=np.zeros(3))
SMALL = {"noise": 1.5, "source_width": 1.0, "chunks": 1, "width": 32, "depth": 2, "batch_size": 256}


@pytest.mark.parametrize(
    ("sampler", "recovered"),
    [({}, True), ({"adjoint_epochs": 6, "corrector_epochs": 4}, True), ({"corrector": False}, False)],
    ids=["shared buffers", "separate stages", "no corrector"],
)
def test_gaussian_from_a_wide_source_needs_the_corrector(sampler, recovered):
    points = sbto.sample(
        GAUSSIAN, samples=8000, seed=0, finish="none", config={"sampler": SMALL | sampler}
    ).points
    error = np.abs(np.cov(points.T) - COVARIANCE).max()
    assert error < 0.1 if recovered else error > 0.25


SPHERE = sbto.Target(lambda x: 6 * (1 - x[2] ** 2), lambda x: x @ x - 1, np.array([1.0, 0.0, 0.0]))


def test_refinement_gives_the_sphere_its_exact_law_from_an_untrained_sampler():
    result = sbto.sample(SPHERE, samples=4096, seed=0, finish="refine", epochs=1, config={"sampler": SMALL})
    z = np.linspace(-1, 1, 4001)
    cumulative = np.cumsum(np.exp(6 * z**2))
    assert (
        stats.kstest(result.points[:, 2], lambda v: np.interp(v, z, cumulative / cumulative[-1])).statistic
        < 0.03
    )
    assert np.abs(np.sum(result.points**2, axis=1) - 1).max() < 1e-12
    assert result.diagnostics["refinement"]["trusted"]


def test_refinement_weighs_separate_modes():
    def energy(x):
        return -jnp.logaddexp(
            np.log(0.8) - 2 * jnp.sum((x - 3) ** 2), np.log(0.2) - 2 * jnp.sum((x + 3) ** 2)
        )

    target = sbto.Target(energy, start=np.zeros(2))
    points = sbto.sample(
        target, samples=8192, seed=0, finish="refine", epochs=40, config={"sampler": SMALL}
    ).points
    assert np.mean(points[:, 0] > 0) == pytest.approx(0.8, abs=0.025)


def test_refinement_warns_when_the_feasible_set_is_in_pieces():
    lines = sbto.Target(lambda x: x[1] ** 2 / 2 + x[0], lambda x: x[0] ** 2 - 1, np.zeros(2))
    with pytest.warns(UserWarning, match="shares of separate modes|hardly moved"):
        result = sbto.sample(lines, samples=512, seed=0, finish="refine", epochs=1, config={"sampler": SMALL})
    assert "in pieces" in result.diagnostics["warnings"][0]
    assert not result.diagnostics["refinement"]["trusted"]


def test_refinement_is_exact_with_an_inequality_a_curved_equality_and_an_uneven_prior():
    """One step, a control on the unit circle, and a gap cut out of it on either side."""
    problem = sbto.Problem(
        x0=[0.0],
        horizon=1,
        control_dim=2,
        dynamics=lambda x, u, t: x + u[0],
        running_cost=lambda x, u, t: 0.5 * u[1],
        constraints=[
            sbto.Equality(lambda x, u, t: u @ u - 1),
            sbto.Inequality(lambda x, u, t: 0.04 - u[1] ** 2),
        ],
        prior_std=[2.0, 0.7],
    )
    u = sbto.solve(problem, samples=6000, seed=0, temperature=1.0, finish="refine", epochs=2).controls[:, 0]
    angle = np.linspace(-np.pi, np.pi, 4001)
    cos, sin = np.cos(angle), np.sin(angle)
    cumulative = np.cumsum(np.exp(-0.5 * sin - (cos / 2) ** 2 / 2 - (sin / 0.7) ** 2 / 2) * (sin**2 > 0.04))
    law = lambda v: np.interp(v, angle, cumulative / cumulative[-1])  # noqa: E731
    assert stats.kstest(np.arctan2(u[:, 1], u[:, 0]), law).statistic < 0.03
