"""What the page says and draws, on made-up results."""

from dataclasses import replace

import numpy as np
import plotly.graph_objects as go
import pytest

import sbto_dist as sbto
from sbto_dist.plan.distinct import distinct_plans, draws_note, headline
from sbto_dist.report.page import render_page
from sbto_dist.report.picture import draw_result
from sbto_dist.report.shapes import silhouette
from sbto_dist.report.solids import add_shape


def result_of(heights, units=1.0):
    """Arcs of these heights, with a third state at rest, and the error that a polish leaves."""
    count, along = len(heights), np.linspace(0, 1, 21)
    arcs = np.outer(heights, np.sin(np.pi * along))
    states = np.stack([0 * arcs + along, units * arcs, 0 * arcs], axis=2)
    states += 1e-9 * np.random.default_rng(0).normal(size=states.shape)
    feasible = np.isfinite(heights)
    diagnostics = {
        "warnings": [],
        "residuals": {},
        "median_cost": {},
        "source_mean": states[0],
        "finish": "polish",
    }
    costs, controls = np.abs(heights), np.zeros((count, 20, 1))
    return sbto.Result(states, controls, costs, np.zeros(count), feasible, feasible - 1, 0, diagnostics)


@pytest.mark.parametrize("units", [1e-3, 1.0, 1e3])
def test_copies_and_failed_samples_are_not_distinct_plans(units):
    heights = np.repeat([1.0, -1.0, 1.1, np.nan], 50) + 1e-3 * np.random.default_rng(1).normal(size=200)
    assert distinct_plans(result_of(heights, units)) == 3
    assert distinct_plans(result_of(np.linspace(-1, 1, 40), units)) == 40


@pytest.mark.parametrize(("plans", "said"), [(9, "9"), (10, "10"), (11, "at least 10")])
def test_a_count_that_was_cut_short_says_so(plans, said, monkeypatch):
    monkeypatch.setattr("sbto_dist.plan.distinct.MOST", 10)
    result = result_of(np.linspace(-1, 1, plans))
    assert f": {said} distinct plans" in headline(result)
    assert draws_note(replace(result, draws=result.states), None).endswith(f"draws, {said} differ")


def test_the_legend_counts_the_plans_that_are_on_no_route():
    result = replace(result_of(np.ones(5)), modes=np.array([0, 0, -1, -1, -1]))
    labels = [text.get_text() for text in draw_result(result, None).legends[0].get_texts()]
    assert "not clear, so on no route: 3" in labels


def test_the_picture_and_the_page_count_distinct_plans_and_the_config_is_folded():
    result, counts = result_of(np.repeat([1.0, -1.0], 5)), "10 of 10 samples are feasible: 2 distinct plans"
    scene = sbto.Scene(lambda x: x[..., :2], [sbto.Box([0, 0], [1, 1]), sbto.Marker([0, 0], "<go>", "start")])
    assert counts in draw_result(result, scene).get_suptitle()
    page = render_page("run", result, scene, [], {"sampling": 1.0}, "seed: 7")
    assert counts in page and "<go>" not in page
    assert "<details><summary>Config</summary><pre>seed: 7" in page


@pytest.mark.parametrize("scene", [None, sbto.Scene(lambda x: x[..., :2], clear=lambda x: x[:, 10, 1] > 0)])
def test_the_draws_are_a_cloud_under_the_routes(scene):
    result = replace(result_of(np.ones(10)), draws=result_of(np.linspace(-1, 1, 10)).states)
    figure = draw_result(result, scene)
    cloud, plans = figure.axes[0].collections[-2:]
    assert len(cloud.get_segments()) == 10 and cloud.get_zorder() < plans.get_zorder()
    assert "of the sampler's 10 draws, 10 differ" + ", and 5 are clear" * bool(scene) in figure.get_suptitle()
    assert "the sampler's draws" in render_page("run", result, scene, [], {"sampling": 1.0}, "")


@pytest.mark.parametrize("size", [2, 3])
def test_turned_boxes_and_capsules_are_drawn_where_they_are(size):
    turn = np.eye(size)
    turn[:2, :2] = [[0, -1], [1, 0]]
    box, capsule = (
        sbto.TurnedBox([1] * size, [4, 2, 1][:size], turn),
        sbto.Capsule([0] * size, [3, 0, 0][:size], 0.5),
    )
    for shape, low, high in ((box, [0, -1], [2, 3]), (capsule, [-0.5, -0.5], [3.5, 0.5])):
        edge, figure = silhouette(shape, (0, 1)), go.Figure()
        np.testing.assert_allclose([edge.min(axis=0), edge.max(axis=0)], [low, high], atol=0.01)
        add_shape(figure, shape, list(range(size)))
        if size == 3:
            np.testing.assert_allclose(
                [np.min(figure.data[0].x), np.max(figure.data[0].y)], [low[0], high[1]], atol=0.01
            )
        else:
            assert figure.layout.shapes[0].type == "path"
