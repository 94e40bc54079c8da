"""`Kinematics` against MuJoCo's own frames, distances and contacts."""

from functools import cache

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import sbto_dist as sbto
from examples.robots import model_path
from sbto_dist import lanes
from sbto_dist.lanes import loop
from sbto_dist.lanes.compiling import QUICK

pytestmark = pytest.mark.usefixtures("float64")

ZOO = """<mujoco><asset>
  <mesh name="wedge" vertex="0 0 0  .5 0 0  0 .2 0  0 0 .3  .4 .1 .25  .1 .25 .2"/>
  <mesh name="plate" vertex="-.2 -.3 0  .2 -.3 0  -.2 .3 0  .2 .3 0  -.2 -.3 .02  .2 -.3 .02  -.2 .3 .02  .2 .3 .02"/>
</asset><worldbody>
  <geom name="floor" type="plane" size="1 1 1" pos="0 0 -.4" euler="5 -10 0"/>
  <body mocap="true" name="mocap" pos=".3 .3 0"><geom type="box" size=".1 .2 .05"/></body>
  <body name="a" pos=".1 0 0"><freejoint/><geom type="ellipsoid" size=".05 .2 .1"/>
    <body name="b" pos=".1 .2 0" euler="10 20 30"><joint type="ball" pos=".1 0 .05"/>
      <geom name="can" type="cylinder" size=".1 .15" pos="0 .1 0"/><site name="tip" pos=".1 .2 .3" euler="40 0 9"/>
      <body name="c" pos="0 0 .2"><joint type="slide" axis="1 2 3" ref=".1"/><joint axis="0 1 1" pos="0 .1 0" ref="20"/>
        <geom type="capsule" size=".04 .2"/><geom name="ball" size=".08" pos=".2 0 0"/></body></body></body>
  <body name="d"><freejoint/><geom type="mesh" mesh="wedge"/><geom type="box" size=".1 .05 .2" pos=".2 0 0"/></body>
  <body name="e"><freejoint/><geom type="mesh" mesh="plate"/><geom type="capsule" size=".05 .1" pos="0 0 .2"/>
    <geom type="cylinder" size=".2 .02" contype="0" conaffinity="0"/></body>
</worldbody><contact><exclude body1="a" body2="d"/><pair geom1="can" geom2="ball"/></contact></mujoco>"""


def model_of(name):
    return (
        mujoco.MjModel.from_xml_string(ZOO)
        if name == "zoo"
        else mujoco.MjModel.from_xml_path(model_path(name))
    )


@cache
def clearances_of(name):
    return jax.jit(sbto.Kinematics(model_of(name)).clearances, compiler_options=QUICK)


def poses(model, count, spread):
    rng, data = np.random.default_rng(0), mujoco.MjData(model)
    for _ in range(count):
        data.qpos[:] = model.qpos0
        slides = np.isin(model.jnt_type[model.dof_jntid], [0, 2]) & (
            np.arange(model.nv) - model.jnt_dofadr[model.dof_jntid] < 3
        )
        mujoco.mj_integratePos(model, data.qpos, rng.normal(size=model.nv) * np.where(slides, 0.2, 1), spread)
        mujoco.mj_kinematics(model, data)
        yield data


def true_distances(model, data, pairs):
    return np.array([mujoco.mj_geomDistance(model, data, a, b, 10.0, None) for a, b in pairs])


@pytest.mark.parametrize("name", ["zoo", "panda", "ur5e", "go1", "hopper"])
def test_frames_are_mujocos(name):
    model = model_of(name)
    kinematics = sbto.Kinematics(model)
    parts = [
        (kind, index) for kind in ("body", "site", "geom") for index in range(getattr(model, f"n{kind}"))[-5:]
    ]
    for data in poses(model, 2, 1.5):
        for kind, index in parts:
            frame = getattr(data, kind)(index)
            np.testing.assert_allclose(
                kinematics.position([*data.qpos], (kind, index)), frame.xpos, atol=1e-12
            )
            np.testing.assert_allclose(
                kinematics.rotation(data.qpos, (kind, index)).ravel(), frame.xmat, atol=1e-12
            )


@pytest.mark.parametrize(
    "name", ["panda", "ur5e", *(pytest.param(name, marks=pytest.mark.slow) for name in ("zoo", "go1"))]
)
def test_clearances_cover_every_contact_and_are_never_too_large(name):
    model = model_of(name)
    kinematics, overlaps, slack = sbto.Kinematics(model), 0, []
    plain = np.isin(model.geom_type, [0, 2, 3, 6])[np.array(kinematics.pairs)].all(axis=1)
    for data in poses(model, 200, 1.5):
        ours, true = np.asarray(clearances_of(name)(data.qpos)), true_distances(model, data, kinematics.pairs)
        assert (ours <= true + 1e-6).all()
        np.testing.assert_allclose(ours[plain & (true > 0)], true[plain & (true > 0)], atol=1e-5)
        mujoco.mj_collision(model, data)
        assert {tuple(sorted(pair)) for pair in data.contact.geom.tolist()} <= {*kinematics.pairs}
        overlaps, slack = overlaps + np.sum(true < 0), [*slack, *(true - ours)[true > 0]]
    assert overlaps > 20 and np.quantile(slack, 0.9) < 0.05


def test_the_pairs_are_those_that_mujoco_collides():
    model = model_of("zoo")
    model.geom_type[1:] = mujoco.mjtGeom.mjGEOM_SPHERE.value
    model.geom_margin[:] = model.pair_margin[:] = 5
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_MIDPHASE.value
    data = next(poses(model, 1, 1.0))
    mujoco.mj_collision(model, data)
    assert {tuple(sorted(pair)) for pair in data.contact.geom.tolist()} == {*sbto.Kinematics(model).pairs}


def test_the_panda_is_clear_of_itself_in_its_usual_pose():
    assert clearances_of("panda")(np.array([0, 0.2, 0, -2.6, 0, 2.9, 0.8])).min() > 0


def test_a_body_is_as_near_as_its_nearest_colliding_geom():
    model = model_of("zoo")
    kinematics, data = sbto.Kinematics(model), next(poses(model, 1, 1.0))
    nearest = min(kinematics.distance(data.qpos, geom, "floor") for geom in (8, 9))
    assert kinematics.distance(data.qpos, "e", "floor") == pytest.approx(nearest, abs=1e-14)


@pytest.mark.slow
def test_slopes_match_central_differences_and_run_on_a_kernel(caplog, monkeypatch):
    monkeypatch.delattr(loop, "xla_scan")
    model = model_of("zoo")
    kinematics, rng = sbto.Kinematics(model), np.random.default_rng(1)
    qpos, direction = next(poses(model, 1, 2.0)).qpos.copy(), rng.normal(size=model.nq)

    def rows(_, carry, __, qpos):
        return carry, jax.jvp(kinematics.clearances, (qpos,), (direction,))

    points = qpos[:, None] + direction[:, None] * np.array([0, 1e-6, -1e-6])
    values, slopes = jax.jit(lambda points: lanes.scan(rows, (), (), (), points[None])[1])(
        jnp.asarray(points)
    )
    assert "XLA" not in caplog.text
    np.testing.assert_allclose(slopes[0, :, 0], (values[0, :, 1] - values[0, :, 2]) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda k, q: k.position(q, "tipp"), "no site or body or geom 'tipp'.*tip"),
        (lambda k, q: k.rotation(q[1:], "tip"), r"qpos must have shape \(27,\)"),
        (lambda k, q: k.distance(q, "tip", "can"), "no geom or body 'tip'"),
        (lambda k, q: k.distance(q, "can", "can"), "one geom"),
        (lambda k, q: k.distance(q, "can", 99), "no geom 99"),
    ],
)
def test_bad_input_is_named(call, message):
    model = model_of("zoo")
    with pytest.raises(sbto.ProblemError, match=message):
        call(sbto.Kinematics(model), model.qpos0)
