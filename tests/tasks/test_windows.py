"""The quadrotor, against SciPy's rotations and integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import sbto_dist as sbto
from sbto_dist.tasks import windows


def rate(x, thrusts, mass):
    """Newton's and Euler's laws, rotor by rotor."""
    attitude, spin, inertia = Rotation.from_quat(x[6:10], scalar_first=True), x[10:], mass * windows.INERTIA
    forces = np.outer(thrusts, [0, 0, 1])
    torque = np.cross(windows.ROTORS, forces).sum(axis=0)
    torque[2] += windows.TWIST * thrusts @ [1, -1, 1, -1]
    p, q, r = spin
    turning = np.array([[0, -p, -q, -r], [p, 0, r, -q], [q, -r, 0, p], [r, q, -p, 0]]) @ x[6:10] / 2
    acceleration = attitude.apply(forces.sum(axis=0)) / mass - [0, 0, 9.81]
    return np.concatenate(
        [x[3:6], acceleration, turning, (torque - np.cross(spin, inertia * spin)) / inertia]
    )


def wall_distances(points, centre, size, tilt):
    """To a thin, endless wall with that window in it."""
    local = Rotation.from_euler("xy", tilt).inv().apply(points - centre)
    return np.hypot(local[:, 0], np.maximum((size / 2 - np.abs(local[:, 1:])).min(axis=1), 0))


@pytest.mark.usefixtures("float64")
def test_the_dynamics_are_a_rigid_bodys_and_the_wedges_cover_the_walls():
    rng = np.random.default_rng(0)
    x, thrusts, query = rng.normal(size=13), rng.uniform(0, 5, 4), windows.draw(rng)
    np.testing.assert_allclose(windows.rate(x, thrusts, 1.1), rate(x, thrusts, 1.1), rtol=1e-10)
    window = [query[name][0] for name in ("centres", "sizes", "tilts")]
    points = window[0] + rng.uniform(-0.8, 0.8, (200, 3))
    clear = np.array([windows.intrusion(point, *window).max() <= 0 for point in points])
    assert 10 < clear.sum() < 190 and wall_distances(points[clear], *window).min() >= windows.RADIUS


@pytest.mark.slow
def test_a_planned_flight_is_true_and_touches_no_wall():
    family, rng = windows.build(windows.Options()), np.random.default_rng(1)
    planner = sbto.learn(family, epochs=4)
    for query in (family.draw(rng) for _ in range(4)):
        result, path = planner.plan(query), [np.append(query["start"], windows.HOVER)]
        moments = np.linspace(0, result.times[result.best, 1], 20)
        for thrusts in result.controls[result.best]:
            arguments = {"t_eval": moments, "args": (thrusts, query["mass"]), "rtol": 1e-9, "atol": 1e-9}
            path += list(solve_ivp(lambda _, *at: rate(*at), moments[[0, -1]], path[-1], **arguments).y.T)
        points = np.array(path)[:, :3]
        np.testing.assert_allclose(path[-1][:6], [*query["goal"], 0, 0, 0], atol=0.01)
        for window in zip(query["centres"], query["sizes"], query["tilts"], strict=True):
            assert wall_distances(points, *window).min() > windows.ARM
