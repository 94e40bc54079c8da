"""The paper's algorithms, with no particles, and the refinement, against laws that are known exactly."""

import numpy as np
import pytest
from scipy import stats

import sbto_dist as sbto
from tests.known_laws import LAWS, LINEAR_QUADRATIC, SPHERE, TEMPERATURE, moments_error, sphere_error

pytestmark = pytest.mark.usefixtures("optimised")
BARE = {"sampler": {"particles": 0}}


@pytest.mark.parametrize(
    ("finish", "epochs", "tolerance"),
    [("none", None, 0.15), pytest.param("refine", 5, 0.05, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_linear_quadratic_moments(finish, epochs, tolerance):
    result = sbto.solve(
        LINEAR_QUADRATIC,
        samples=8000,
        seed=0,
        temperature=TEMPERATURE,
        finish=finish,
        epochs=epochs,
        config=BARE,
    )
    assert result.feasible.all()
    assert moments_error(result) < tolerance
    assert len(result.routes) == 1


COVARIANCE = np.array([[1.0, 0.8, 0.0], [0.8, 1.0, 0.3], [0.0, 0.3, 0.6]])
GAUSSIAN = sbto.Target(lambda x: x @ np.linalg.inv(COVARIANCE) @ x / 2, start=np.zeros(3))
SMALL = BARE["sampler"] | {
    "noise": 1.5,
    "source_width": 1.0,
    "steps": 48,
    "updates": 16,
    "width": 32,
    "depth": 2,
    "batch_size": 256,
}


@pytest.mark.parametrize(
    ("sampler", "recovered"),
    [
        ({}, True),
        pytest.param({"adjoint_epochs": 6, "corrector_epochs": 4}, True, marks=pytest.mark.slow),
        ({"corrector": False}, False),
    ],
    ids=["shared buffers", "separate stages", "no corrector"],
)
@pytest.mark.slow
def test_gaussian_from_a_wide_source_needs_the_corrector(sampler, recovered):
    points = sbto.sample(
        GAUSSIAN, samples=8000, seed=0, finish="none", epochs=250, config={"sampler": SMALL | sampler}
    ).points
    error = np.abs(np.cov(points.T) - COVARIANCE).max()
    assert error < 0.1 if recovered else error > 0.25


@pytest.mark.slow
def test_bootstrapping_keeps_the_law_where_paths_remember_their_source():
    """On a plane the corrector matters, so a path's weight is wrong unless it counts the corrector's work."""
    plane = sbto.Target(lambda x: GAUSSIAN.energy(x[:3]), lambda x: x[3], np.zeros(4))
    sampler = SMALL | {"steps": 24}
    points = sbto.sample(plane, samples=8000, seed=0, finish="none", config={"sampler": sampler}).points
    assert np.abs(np.cov(points[:, :3].T) - COVARIANCE).max() < 0.1


@pytest.mark.slow
def test_the_sampler_alone_splits_the_mass_between_the_poles():
    points = sbto.sample(SPHERE, samples=8000, seed=0, finish="none", config={"sampler": SMALL}).points
    assert np.mean(points[:, 2] > 0) == pytest.approx(0.5, abs=0.03)
    assert np.mean(points[:, 2] ** 2) == pytest.approx(0.8077, abs=0.025)


def test_refinement_gives_the_sphere_its_exact_law_from_an_untrained_sampler():
    result = sbto.sample(SPHERE, samples=4096, seed=0, finish="refine", epochs=1, config={"sampler": SMALL})
    assert sphere_error(result) < 0.03
    assert np.abs(np.sum(result.points**2, axis=1) - 1).max() < 1e-12
    assert result.diagnostics["refinement"]["trusted"]


@pytest.mark.parametrize("name", ["pair", pytest.param("poles", marks=pytest.mark.slow)])
def test_refinement_weighs_separate_modes(name):
    law = LAWS[name]
    result = sbto.sample(law.subject, samples=8192, seed=0, epochs=20, config={"sampler": SMALL})
    assert abs(law.error(result)) < 0.025


@pytest.mark.slow
def test_refinement_warns_when_the_feasible_set_is_in_pieces():
    lines = sbto.Target(lambda x: x[1] ** 2 / 2 + x[0], lambda x: x[0] ** 2 - 1, np.zeros(2))
    with pytest.warns(UserWarning, match="shares of separate modes|hardly moved"):
        result = sbto.sample(lines, samples=512, seed=0, finish="refine", epochs=1, config={"sampler": SMALL})
    assert "in pieces" in result.diagnostics["warnings"][0]
    assert not result.diagnostics["refinement"]["trusted"]


@pytest.mark.slow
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
