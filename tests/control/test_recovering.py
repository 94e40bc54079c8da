"""What training adds where things touch and no fall ends an episode: flailing, heats, and units that stay awake."""

import jax
import mujoco
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.control.closing import close
from sbto_dist.control.policy import ControlRange, Policy, Standardiser, excited, untrained
from sbto_dist.learning.controller import exploring, heats, regression, scales, tuning
from sbto_dist.learning.controller.critic import Prices
from sbto_dist.learning.controller.learner import ControllerLearner
from sbto_dist.learning.controller.optimiser import trainee_of
from sbto_dist.learning.controller.pricing import Marks
from sbto_dist.learning.controller.setup import measured
from sbto_dist.learning.controller.state import ControlState
from sbto_dist.learning.team import Team
from sbto_dist.learning.trainer import Recorder
from sbto_dist.plan.site import Site
from sbto_dist.runs.config_files import configure
from tests import small_loop


def test_noise_is_wider_and_slower_by_an_episodes_trouble():
    trouble = exploring.trouble_of(np.array([1.0, 2.0, 3.0, 9.0, np.nan]), 3.0)
    np.testing.assert_allclose(trouble, [0, 0.25, 1, 1, 0])
    white = np.random.default_rng(0).standard_normal((20_000, 5, 1), np.float32)
    noise = np.asarray(exploring.flailing(white, trouble.astype(np.float32)))[..., 0]
    np.testing.assert_array_equal(noise[:, 0], white[:, 0, 0])
    np.testing.assert_allclose(noise.std(axis=0), [1, 1.25, 2, 2, 1], rtol=0.04)
    correlations = (noise[1:] * noise[:-1]).mean(axis=0) / noise.var(axis=0)
    np.testing.assert_allclose(correlations, [0, 0.2, 0.8, 0.8, 0], atol=0.03)


def test_silent_units_wake_though_no_adjoint_reaches_them():
    rng = np.random.default_rng(0)
    layers, features = untrained(3, 8, 2, 1, rng), rng.standard_normal((64, 3), np.float32)
    layers["hidden1"]["bias"] -= 6
    ones, zeros = np.ones((64, 1), np.float32), np.zeros((64, 1), np.float32)
    policy = Policy(layers, scales.unit(3), ControlRange(zeros[0], ones[0], -ones[0], ones[0]))
    lessons = regression.Lessons(ones[:, 0], features, zeros, zeros, features, zeros[:, 0])
    arguments = (
        (scales.unit(3), Standardiser(*np.float32([0, 1]))),
        [lessons],
        np.tile(np.arange(64, dtype=np.int32), (400, 1)),
    )
    rates = regression.Rates(*np.float32([0.01, 0.01, 1]))
    for trainee in regression.fit((trainee_of(layers),) * 2, policy, ones[0], *arguments, rates)[0]:
        assert excited(np, trainee.layers, features)[1][1].mean(axis=0).min() > -1


@pytest.mark.parametrize(
    ("costs", "share", "winner"),
    [([3, 1, 2, 4], 0.1, 1), ([5], 0.3, 0), ([np.nan, 1], 0.2, 1), ([0, np.nan, *range(1, 7)], 0.01, 0)],
)
def test_the_cheapest_heat_wins_once_no_other_would_fit(costs, share, winner):
    state, found = heats.Heats(10), []
    for number, cost in enumerate(costs):
        marks, progress = Marks(np.full(4, cost), np.zeros(4), np.zeros((4, 0))), (number + 1) * share
        state, entrant = heats.after_heat(state, [number], marks, Prices(0, 0, np.zeros(0)), 0, progress)
        found.append(entrant)
    assert found == [None] * (len(costs) - 1) + [[winner]]


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("overlap", [False, True])
def test_heats_begin_anew_and_the_winner_goes_on_from_any_checkpoint(monkeypatch, overlap):
    monkeypatch.setattr(tuning, "SMOOTH", tuning.RECOVERING)
    monkeypatch.setattr(heats, "SHORTEST", 8)
    monkeypatch.setattr(heats, "EPOCHS_A_CONTROL", 1)
    monkeypatch.setattr(heats, "MOST", 3)
    control = {"width": 8, "plans": 0, "trials": 1}
    closed = close(small_loop.loop(10))
    config = configure({"epochs": 80, "overlap": overlap, "control": control}, {})
    learner = ControllerLearner(measured(closed, config, bool, print), None, Site(lambda: closed, config))

    def states_from(state):
        states, team = [state], Team()
        orders = [*(standing := team.begin(learner, state, Recorder())).orders]
        while not standing.finished:
            orders += (standing := team.learn(team.collect(orders.pop(0)))()).orders
            states.append(ControlState.of(team.save()))
        return states

    states = states_from(learner.first())
    firsts = [next(state for state in states if state.heats.held == held) for held in range(4)]
    for fresh in firsts[:3]:
        assert not fresh.networks.control.layers["output"]["kernel"].any()
    assert firsts[3].networks.control.count == 9 * 4
    assert (states[-1].heats.held, states[-1].heats.length) == (3, 0)
    for state in firsts[2:]:
        jax.tree.map(np.testing.assert_array_equal, states_from(state)[-1].saved(), states[-1].saved())


@pytest.mark.slow
def test_a_simulation_that_blows_up_is_dropped_long_before_it_overflows():
    model = mujoco.MjModel.from_xml_string(
        """<mujoco><option timestep=".01"/><worldbody><body><joint name="x" range="-9 9"/><geom size=".1"/>
        <body><joint name="rotor"/><geom size=".1"/></body></body></worldbody>
        <actuator><motor joint="x" ctrlrange="-1 1"/></actuator></mujoco>"""
    )
    problem = sbto.from_mujoco(model, horizon=5, running_cost=lambda x, u, t: x[1] ** 2)
    states = np.array([[0, 1e4, 600, 2000], [0, 0, -700, 0], [np.nan, 0, 0, 0]])
    assert close(sbto.Loop(problem)).plant.motion.diverged(states).tolist() == [False, True, True]
