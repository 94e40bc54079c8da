"""Exports, through a C compiler and ONNX Runtime."""

import subprocess

import numpy as np
import onnxruntime
import pytest

import sbto_dist as sbto
from benchmarks.exported import in_onnx, random_controller
from sbto_dist.control.policy import Recall


@pytest.fixture(
    scope="module", params=[Recall(3, 2, 3, 20), Recall(5, 1, 0, 0)], ids=["remembering", "plain"]
)
def exported(request, tmp_path_factory):
    controller, folder = random_controller(request.param, 16), tmp_path_factory.mktemp("export")
    controller.export(folder)
    command = "cc", "-Wall", "-Werror", "main.c", "sbto_controller.o", "-lm", "-o", "main"
    subprocess.run(command, cwd=folder, check=True)
    return controller, folder


def in_c(folder, observations):
    text = "\n".join(" ".join(map(repr, row)) for row in observations.tolist())
    done = subprocess.run([folder / "main"], input=text, capture_output=True, text=True)
    return done.returncode, np.array([line.split() for line in done.stdout.splitlines()], float)


def test_c_and_onnx_runtime_give_pythons_controls_past_the_horizon_too(exported):
    controller, folder = exported
    observations = np.random.default_rng(1).standard_normal((40, controller.observation_dim))
    observations[-2:, 0] = 1e308, -1e308
    expected = np.array([*map(controller.start(), observations)])
    assert np.abs(expected).max() == 1 and len(np.unique(expected)) > 10
    np.testing.assert_allclose(in_c(folder, observations)[1], expected, atol=1e-10)
    session = onnxruntime.InferenceSession(folder / "controller.onnx")
    np.testing.assert_allclose(in_onnx(session, controller.memory_dim, observations), expected, atol=1e-10)


def test_an_observation_that_is_not_finite_is_refused(exported):
    controller, folder = exported
    observations = np.ones((3, controller.observation_dim))
    observations[1, 2] = np.nan
    status, controls = in_c(folder, observations)
    assert status == 3 and len(controls) == 1
    for cause, bad in {"entry 2": observations[1], "shape": observations, "numbers": "up"}.items():
        with pytest.raises(sbto.InputError, match=cause):
            controller.start()(bad)


def test_the_object_allocates_nothing_and_has_no_variables(exported):
    listed = subprocess.check_output(["nm", exported[1] / "sbto_controller.o"], text=True).splitlines()
    symbols = [line.split()[-2:] for line in listed]
    assert {name for kind, name in symbols if kind == "U"} <= {"memcpy", "memset", "sqrt", "fmin", "fmax"}
    assert ["T", "sbto_act"] in symbols and not {kind for kind, _ in symbols} & {*"BbDd"}
