"""Learned controllers against Riccati and other known answers, and the parts of their training."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import sbto_dist as sbto
from benchmarks import loops
from sbto_dist.control.closing import close
from sbto_dist.learning.controller import blend, work
from sbto_dist.learning.controller.adjoints import label
from sbto_dist.learning.controller.critic import Prices
from sbto_dist.learning.controller.learner import ControllerLearner
from sbto_dist.learning.controller.pricing import Marks
from sbto_dist.learning.controller.rollouts import roll
from sbto_dist.learning.controller.setup import measured
from sbto_dist.plan.site import Site
from sbto_dist.runs.config_files import configure
from sbto_dist.runs.folder import RunFolder
from tests import small_loop

pytestmark = pytest.mark.usefixtures("optimised")
SMALL = {"control": {"width": 16, "trials": 4, "plans": 0}}


@pytest.mark.usefixtures("float64")
def test_the_exact_adjoint_is_the_slope_of_the_return_through_delay_memory_and_critic():
    closed, config = close(small_loop.loop()), configure(SMALL, {"control.window": 6, "control.episodes": 8})
    learner = ControllerLearner(measured(closed, config, bool, print), None, Site(lambda: closed, config))
    rng, (brief, [(_, episodes), _]) = np.random.default_rng(0), learner.tasks(learner.first(), False)

    def shaken(network):
        layers = jax.tree.map(lambda part: np.float32(0.1 * rng.standard_normal(part.shape)), network.layers)
        return network._replace(layers=layers)

    terms = brief.terms._replace(policy=shaken(brief.terms.policy), critic=shaken(brief.terms.critic))
    terms, steps = terms._replace(noise=np.float32([0.1])), episodes.steps.astype(float)
    cases, chances, _ = work.rolled(
        closed, learner.setup, learner.wiring, brief._replace(terms=terms), episodes, 6, rng
    )
    labelled = jax.jit(label, static_argnums=(0, 1))

    def labels(step, change):
        moved = chances._replace(
            exploring=np.float32(chances.exploring + change * (np.arange(6) == step)[:, None, None])
        )
        window = roll(learner.wiring, terms.policy, cases, episodes.moment, steps, moved)
        return labelled(learner.wiring, True, terms, cases, steps, moved, window)

    for step in (0, 3, 5):
        slope = (labels(step, 0.01).returns[step] - labels(step, -0.01).returns[step]) / 0.02
        assert np.abs(slope).min() > 1e-4
        np.testing.assert_allclose(labels(step, 0).exact[step, :, 0] / 0.1, slope, rtol=0.01, atol=1e-4)


@pytest.mark.parametrize(
    ("bias", "noise", "clipped", "weight"),
    [(0, 0.1, 0, 1), (0, 1, 0, 0.5), (0.3, 0.1, 0, 0), (0, 0.1, 0.3, 0), (0, 1e30, 0, 0)],
)
def test_the_exact_adjoint_counts_as_far_as_it_is_quiet_and_agrees(bias, noise, clipped, weight):
    rng, agreement = np.random.default_rng(0), blend.Agreement()
    for _ in range(60):
        exact, score, inputs = rng.standard_normal((3, 16, 32, 2))
        comparison = blend.compared(jnp.asarray(noise * exact), score + bias * inputs, clipped, inputs)
        agreement = blend.with_epoch(agreement, [comparison])
    assert blend.exact_weight(agreement) == pytest.approx(weight, abs=0.05)


@pytest.mark.parametrize(
    "case",
    [
        {"horizon": 20},
        pytest.param({"endless": True}, marks=pytest.mark.slow),
        pytest.param({"plant": 1, "states": 8, "controls": 3}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_linear_plant_costs_what_riccati_says(case):
    loop = loops.linear(**case)
    controller = sbto.learn(loop, epochs=500 if "endless" in case else 200, config=SMALL)
    assert 1 <= loops.linear_judged(controller, loop, **case)["ratio"] < 1.02


@pytest.mark.parametrize("wage", [10.0, pytest.param(-10.0, marks=pytest.mark.slow)])
def test_failing_never_pays_though_only_the_score_sees_it(wage):
    """Each step costs less further out, and the edge ends the episode."""
    problem = sbto.Problem(
        x0=jnp.zeros(1),
        horizon=40,
        control_dim=1,
        dynamics=lambda x, u, t: x + 0.1 * u,
        running_cost=lambda x, u, t: wage - x[0],
        control_bounds=(-1, 1),
    )
    loop = sbto.Loop(problem, failed=lambda x: x[0] > 1, endless=True)
    trial = sbto.evaluate(sbto.learn(loop, epochs=300, config=SMALL), loop, episodes=1, steps=200)
    assert not trial.failed.any() and 0.6 < trial.states[0, -1, 0] < 1


@pytest.mark.slow
def test_rollouts_that_diverge_are_counted_and_the_rest_are_learned_from(tmp_path):
    loop = replace(
        loops.linear(horizon=20),
        disturb=lambda x, key: jnp.where(jax.random.uniform(key) < 0.002, jnp.nan, x),
    )
    controller = sbto.learn(loop, epochs=200, config=SMALL, out=tmp_path / "run")
    assert sum(line["dropped"] for line in RunFolder(tmp_path / "run").metrics()) > 100
    assert loops.linear_judged(controller, loop, horizon=20)["ratio"] < 1.05


@pytest.mark.slow
def test_a_swing_up_with_a_hard_goal_holds_on_other_masses():
    loop = loops.swing_up()
    assert loops.swing_up_judged(sbto.learn(loop, epochs=500), loop)["succeeded"] >= 98


PUSHER = """<mujoco><worldbody><geom name="wall" type="box" size=".1 1 1" pos="1 0 0"/>
<body><joint name="x" type="slide" axis="1 0 0" damping="5"/>
<geom name="cart" type="box" size=".1 .1 .1" mass="1"/></body>
</worldbody><actuator><motor joint="x" ctrlrange="-5 5"/></actuator></mujoco>"""


@pytest.mark.slow
def test_a_model_with_no_stand_in_trains_in_mujoco_and_is_told_why():
    model = mujoco.MjModel.from_xml_string(PUSHER)
    problem = sbto.from_mujoco(model, horizon=40, substeps=20, running_cost=lambda x, u, t: (x[0] - 0.5) ** 2)
    with pytest.warns(UserWarning, match="wall.*cart.*spheres or capsules"):
        controller = sbto.learn(loop := sbto.Loop(problem, endless=True), epochs=500, config=SMALL)
    assert sbto.evaluate(controller, loop, episodes=1).states[0, -1, 0] == pytest.approx(0.5, abs=0.05)


def test_a_later_controller_loses_its_place_by_a_steady_margin_and_not_by_one_fall():
    costs, none, prices = np.linspace(100, 200, 32), np.zeros(32), Prices(5.0, 0.0, np.zeros(0))
    earlier = Marks(costs, none, np.zeros((32, 0)))
    assert earlier._replace(costs=costs + 1).is_worse(earlier, prices)
    falls = [
        earlier._replace(lost=100 * (np.arange(32) < count)).is_worse(earlier, prices) for count in (0, 1, 4)
    ]
    assert falls == [False, False, True]


@pytest.mark.parametrize(
    ("rough", "seconds", "exact"), [(False, 20, True), (True, 20, False), (True, 300, True)]
)
def test_only_contact_makes_a_brief_run_do_without_the_exact_adjoint(rough, seconds, exact):
    closed, config = close(loops.linear(horizon=20)), configure(SMALL, {"seconds": seconds})
    setup = measured(closed, config, lambda: True, print)._replace(rough=rough)
    assert ControllerLearner(setup, None, Site(lambda: closed, config)).first().next.brief.exact == exact


def test_a_run_that_is_late_draws_fewer_queries_but_the_same_ones():
    closed, config = close(small_loop.loop()), configure({"control": {"plans": 0}}, {})
    whole, short = (measured(closed, config, late, print).pool.parameters for late in (bool, lambda: True))
    assert (len(whole), len(short)) == (1024, 256)
    np.testing.assert_array_equal(short, whole[:256])
