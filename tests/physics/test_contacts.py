"""Contacts that the kernels would get wrong, and contact that must be discovered."""

import jax
import mujoco
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.physics.contact import ClosedForm, Convex
from sbto_dist.physics.contact_agreement import contact_gaps
from sbto_dist.propose.discovery import discovered_start
from sbto_dist.transcription.transcribe import density_of

BOX = """<mujoco><worldbody><geom name="floor" type="plane" size="5 5 1" {}/><body pos="0 0 .099">
<joint type="slide" axis="1 0 0"/><joint name="z" type="slide"/><geom name="box" type="box" size=".1 .1 .1"/>
</body></worldbody><contact>{}</contact><actuator><motor joint="z"/></actuator></mujoco>"""


def box(floor="", pair=""):
    return mujoco.MjModel.from_xml_string(BOX.format(floor, pair))


@pytest.mark.parametrize(
    ("floor", "pair", "law", "agrees"),
    [
        ('friction="0 0 0" priority="1" margin=".01" gap=".005"', "", Convex(), True),
        ('surfacevel="0 0 0 0 0 .1"', "", Convex(), False),
        ('adhesion=".5"', "", ClosedForm(), False),
        ("", '<pair geom1="floor" geom2="box" adhesion="1"/>', Convex(), False),
    ],
)
def test_each_contacts_force_is_compared_with_mujocos(floor, pair, law, agrees, float64):
    (gap,) = contact_gaps(box(floor, pair), law, jax.jit).values()
    assert gap < 1e-7 if agrees else gap > 1e-4


def test_a_conveyor_is_left_to_mujoco_and_refused_by_name_as_a_kernel():
    model = box('surfacevel="1 0 0 0 0 0"')
    assert sbto.from_mujoco(model, horizon=1).dynamics.stand_in is None
    with pytest.raises(sbto.ProblemError, match=r"geom 'floor' with geom 'box'.*surfacevel of geom 'floor'"):
        sbto.from_mujoco(model, horizon=1, engine="kernel")


PUSHER = """<mujoco><option timestep=".01" gravity="0 0 0"/><default><joint type="slide" axis="1 0 0"/></default>
<worldbody><body><joint name="hand" damping="10"/><geom size=".05" mass=".1"/></body>
<body pos="{} 0 0"><joint damping=".1"/><geom size=".05" mass=".1"/></body></worldbody>
<actuator><motor joint="hand" gear="10" ctrlrange="-1 1"/></actuator></mujoco>"""


def pushing(place):
    """The hand moves at 1 m/s at most, for 0.6 s."""
    model = mujoco.MjModel.from_xml_string(PUSHER.format(place))
    costs = {"running_cost": lambda x, u, t: 1e-3 * u @ u, "terminal_cost": lambda x: -x[1]}
    return sbto.from_mujoco(model, horizon=30, substeps=2, engine="mujoco", **costs)


def test_a_puck_that_only_a_long_push_reaches_is_found():
    """The hand must go 0.4 m, and small noise takes it a tenth as far."""
    result = sbto.solve(pushing(0.5), samples=8, epochs=0, finish="none")
    assert result.states[result.best, -1, 1] > 0.1


def test_the_guess_is_kept_where_small_noise_touches_everything(float64):
    density = density_of(pushing(0.099), "rollout")
    np.testing.assert_array_equal(discovered_start(density, 0.6, np.random.default_rng(0)), density.origin)
