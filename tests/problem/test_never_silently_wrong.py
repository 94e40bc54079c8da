"""Stale traces, clamped indices and faulty kernels are caught."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist import lanes
from sbto_dist.lanes import loop
from sbto_dist.problem.overruns import overruns
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.transcription.model import build_model
from tests.support import assert_replays

QUICK = {"samples": 16, "epochs": 0, "config": {"sampler": {"starts": 32, "steps": 2, "width": 8}}}
LINE = sbto.Problem(
    x0=np.zeros(1),
    horizon=10,
    control_dim=1,
    dynamics=lambda x, u, t: x + 0.1 * u,
    running_cost=lambda x, u, t: u @ u,
)
TABLE = np.arange(10.0)


def test_a_second_solve_sees_a_changed_goal():
    goal = np.ones(1)
    inner = jax.jit(lambda x: x - goal, inline=True)

    def miss(x):
        return inner(x)

    for goal[0] in (1.0, -2.0):
        result = sbto.solve(replace(LINE, constraints=[sbto.TerminalEquality(miss)]), **QUICK)
        np.testing.assert_allclose(0.1 * result.controls.sum(axis=1), goal[0])


def test_a_snapshot_sees_into_loop_bodies_and_custom_derivatives_and_then_stays(float64):
    values, table = {"gain": 2.0, "slope": 1.0}, np.ones(3)
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0], values["slope"] * dx[0]))

    def body(_, x):
        return values["gain"] * x

    def take():
        return Snapshot(
            lambda x: jax.lax.fori_loop(0, 2, body, same(x)) * jnp.sum(table), jax.ShapeDtypeStruct((), float)
        )

    taken = [take()]
    assert take() == taken[0]
    for holder, key in ((values, "gain"), (table, 0), (values, "slope")):
        holder[key] = 3.0
        taken.append(take())
    assert len(set(taken)) == 4
    assert [tuple(map(float, jax.value_and_grad(f)(1.0))) for f in taken] == [
        (12, 12),
        (27, 27),
        (45, 45),
        (45, 135),
    ]


@pytest.mark.parametrize("convert", [lambda a: a, jnp.asarray])
def test_a_function_that_was_tried_in_float32_keeps_its_digits_and_still_runs_in_float32(convert):
    drift, order = np.array([0.1]), np.array([0])
    trial = jax.jit(step := lambda x, u, t: (x + u - convert(drift))[order])
    trial(np.zeros(1), np.zeros(1), 0)
    with jax.enable_x64(True):
        model = build_model(replace(LINE, dynamics=step))
        assert float(model.dynamics(np.zeros(1), np.zeros(1), 0)[0]) == -0.1
    assert step(jnp.zeros(1), jnp.zeros(1), 0)[0] == np.float32(-0.1)


def test_a_short_table_is_warned_about_by_name():
    problem = replace(
        LINE,
        horizon=11,
        running_cost=lambda x, u, t: (x[0] - jnp.asarray(TABLE)[t]) ** 2 + u @ u,
        constraints=[sbto.Inequality(lambda x, u, t: x[0] - 50 - jnp.asarray(TABLE)[t], at=range(10))],
    )
    with pytest.warns(UserWarning, match="running_cost uses an index past the end"):
        assert len(sbto.solve(problem, **QUICK).diagnostics["warnings"]) == 1


@pytest.mark.parametrize(
    ("function", "outside"),
    [
        (lambda a, t: a[t], [-11, 10]),
        (lambda a, t: a[t + np.arange(2)], [-11, 9, 10]),
        (lambda a, t: a.reshape(5, 2)[1, t], [-11, -10, 9, 10]),
        (lambda a, t: a[10], [-11, -10, 0, 9, 10]),
        (lambda a, t: a.at[t].add(1.0), [-11, 10]),
        (lambda a, t: jax.jit(lambda t: a[t])(t), [-11, 10]),
        (lambda a, t: jax.lax.cond(t > 0, lambda: a[t], lambda: 0.0), [10]),
        (lambda a, t: jax.lax.fori_loop(0, 2, lambda i, s: s + a[t + i], 0.0), [-11, 9, 10]),
        (lambda a, t: jax.lax.fori_loop(0, t, lambda i, s: s + a[i + 1], 0.0), [10]),
        (lambda a, t: a[jnp.clip(t, 0, 9)] + jnp.take(a, t, mode="clip") + jnp.interp(t, a, a), []),
    ],
)
def test_an_index_is_flagged_where_numpy_would_refuse_it(function, outside, float64):
    steps = np.array([-11, -10, 0, 9, 10])
    traced = Snapshot(lambda t: function(jnp.asarray(TABLE), t), jax.ShapeDtypeStruct((), int))
    assert steps[jax.jit(jax.vmap(lambda t: overruns(traced, t)))(steps)].tolist() == outside


@pytest.fixture
def faulty_sine(monkeypatch, tmp_path):
    """Kernels take tanh for the sine."""
    flatten = loop.flatten

    def wrongly(closed):
        graph, outputs = flatten(closed)
        for index, node in enumerate(graph.nodes):
            if node[0] == "sin":
                graph.nodes[index] = ("tanh", *node[1:])
        return graph, outputs

    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(loop, "flatten", wrongly)


@pytest.mark.parametrize(
    ("changes", "culprit"),
    [
        ({"dynamics": lambda x, u, t: x + 0.1 * u + 0.0123 * jnp.sin(x)}, "dynamics"),
        ({"terminal_cost": lambda x: 0.0123 * jnp.sin(x[0])}, "the cost"),
        # No random plan gets this far, so only the last check can see it.
        (
            {"constraints": [sbto.TerminalEquality(lambda x: x - 9 + jnp.sin(jnp.maximum(x - 8, 0)), "far")]},
            "'far'",
        ),
    ],
)
def test_a_fault_in_a_kernel_is_caught_and_xla_takes_over(faulty_sine, changes, culprit):
    problem = replace(LINE, **{"constraints": [sbto.TerminalEquality(lambda x: x - 1)]} | changes)
    with pytest.warns(UserWarning, match=f"disagreed with plain JAX on .*{culprit}.* through XLA"):
        result = sbto.solve(problem, **QUICK)
    assert_replays(problem, result)
    assert lanes.uses_kernels()
