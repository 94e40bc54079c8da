"""`from_mujoco(changes=)`, against models whose fields are set by hand."""

import copy

import mujoco
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.control.closing import close
from sbto_dist.control.motion import Held
from sbto_dist.physics.changes import CHANGEABLE
from tests.support import ROOT

SLED = """<mujoco><option timestep="0.004"/><worldbody><geom name="floor" type="plane" size="0 0 1"/>
<body pos="0 0 .099"><joint name="x" type="slide" axis="1 0 0" armature=".1"/><joint type="slide"/>
  <geom size=".1" mass="2"/>
  <body pos=".2 0 0"><joint name="a" axis="0 1 0" range="-5 1" damping=".2" armature=".02"
    stiffness="1" frictionloss=".1"/>
    <geom name="tip" size=".1" pos=".1 0 0" mass=".5" contype="0" conaffinity="0"/></body></body></worldbody>
<contact><pair geom1="floor" geom2="tip"/></contact>
<actuator><position joint="a" kp="9" kv=".3"/><motor joint="x"/></actuator></mujoco>"""


def by_hand(model, changes):
    model = copy.copy(model)
    for name, array in changes.items():
        getattr(model, name)[:] = array
    mujoco.mj_setConst(model, mujoco.MjData(model))
    return model


def stepped(model, x, controls):
    data = mujoco.MjData(model)
    data.qpos[:], data.qvel[:] = np.split(x, [model.nq])
    for data.ctrl[:] in controls:
        mujoco.mj_step(model, data)
    return np.append(data.qpos, data.qvel)


@pytest.mark.usefixtures("float64")
def test_every_field_acts_in_the_kernel_and_in_the_engine_as_in_mujoco(monkeypatch):
    """Each query changes one field, and both contacts and a limit are pressed, so stale constants would show."""
    monkeypatch.setattr("sbto_dist.physics.contact.ITERATIONS", 8)
    model, count = mujoco.MjModel.from_xml_string(SLED), len(CHANGEABLE)
    x0, u = np.array([0, -0.001, 0.02, 0.5, 0, 0.3]), np.array([0.5, 3.0])

    def changes(scales):
        return {name: scale * getattr(model, name) for name, scale in zip(CHANGEABLE, scales, strict=True)}

    def build(scales):
        return sbto.from_mujoco(model, horizon=2, substeps=4, x0=x0, changes=changes(scales))

    family = sbto.Family(build, lambda rng: {"scales": rng.uniform(0.5, 1.5, count)})
    closed, queries = close(sbto.Loop(family, observe=lambda x, _: x)), 1 - 0.5 * np.eye(count)
    expected = np.array([stepped(by_hand(model, changes(query)), x0, [u] * 4) for query in queries])
    effects = np.abs(expected - stepped(model, x0, [u] * 4)).max(axis=1)
    assert effects.min() > 1e-5
    starts, controls, motion = np.tile(x0, (count, 1)), np.tile(u, (count, 1)), closed.plant.motion
    in_engine = closed.problem.dynamics.play(starts, queries, controls[:, None], 4)[:, 0]
    np.testing.assert_allclose(in_engine, expected, atol=1e-12)
    in_kernel = motion.advance(starts, Held(controls, np.zeros(count), queries, motion.derived(queries)))[0]
    assert motion.has_adjoint and (np.abs(in_kernel - expected).max(axis=1) < 0.01 * effects).all()


@pytest.mark.slow
def test_a_planner_gives_each_query_a_plan_for_its_own_mass():
    model, goal = (
        mujoco.MjModel.from_xml_path(str(ROOT / "tests/physics/arm.xml")),
        np.array([0.6, 0.3, 0, 0]),
    )

    def build(scale):
        return sbto.from_mujoco(
            model,
            horizon=25,
            substeps=3,
            running_cost=lambda x, u, t: u @ u,
            constraints=[sbto.TerminalEquality(lambda x: x - goal)],
            changes={"body_mass": scale * model.body_mass},
        )

    planner = sbto.learn(sbto.Family(build, lambda rng: {"scale": rng.uniform(0.7, 1.3)}), epochs=2)
    for scale in (0.8, 1.2):
        result, plant = planner.plan({"scale": scale}), by_hand(model, {"body_mass": scale * model.body_mass})
        end = stepped(plant, result.states[result.best, 0], result.controls[result.best].repeat(3, 0))
        np.testing.assert_allclose(end, goal, atol=1e-6)


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("unknown field 'body_mas'.*body_mass", {"body_mas": 1}),
        ("cannot replace 'geom_size'", {"geom_size": 1}),
        (r"shape \(3,\)", {"body_mass": [1, 2]}),
        ("negative", {"body_mass": [0, -1, 1]}),
        ("finite", {"body_mass": [0, np.nan, 1]}),
        ("dict", ["body_mass"]),
    ],
)
def test_bad_changes_are_refused(cause, changes):
    with pytest.raises(sbto.ProblemError, match=cause):
        sbto.from_mujoco(mujoco.MjModel.from_xml_string(SLED), horizon=2, changes=changes)
