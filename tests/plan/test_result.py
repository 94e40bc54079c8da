"""A result's status, its routes and its pickle."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import sbto_dist as sbto
from tests.small_problem import problem
from tests.trap_problem import problem as trap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_status_says_why_each_polish_ended():
    full = sbto.solve(problem(), samples=8, epochs=0)
    assert set(full.status) == {"converged"} and full.converged.all() and full.draws is None
    short = sbto.solve(problem(), samples=8, epochs=0, config={"finishing": {"iterations": 4}})
    assert not short.converged.any() and set(short.status[short.feasible]) <= {"iterations", "abandoned"}
    assert set(short.status[~short.feasible]) <= {"infeasible"}


@pytest.mark.parametrize("floor", [-1.0, 9.0], ids=["one way is clear", "none is"])
def test_a_way_that_the_scene_does_not_call_clear_is_no_route(floor):
    scene = sbto.Scene(lambda x: x, clear=lambda states: states[:, :, 1].min(axis=1) > floor)
    result = sbto.solve(replace(trap(), scene=scene), samples=8)
    assert result.feasible.all() and np.array_equal(result.modes >= 0, scene.clear(result.states))
    assert len(result.routes) == (floor < 0) and result.diagnostics["clear"] == np.sum(result.modes >= 0)
    assert sum("on no route" in warning for warning in result.diagnostics["warnings"]) == (floor > 0)


def test_a_pickle_of_an_earlier_release_loads():
    flags = np.array([True, True, False])
    result = sbto.Result(
        np.zeros((3, 2, 1)), np.zeros((3, 1, 1)), np.ones(3), np.zeros(3), flags, flags - 1, 0
    )
    result.converged[0] = True
    del vars(result)["status"], vars(result)["draws"]
    loaded = pickle.loads(
        pickle.dumps(result, 2).replace(b"sbto_dist.plan.result", b"sbto_dist.training.result")
    )
    assert loaded.status.tolist() == ["converged", "unknown", "infeasible"] and loaded.draws is None
