"""Routines and their walks, against NumPy."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sbto_dist import lanes
from sbto_dist.lanes import compiling, routines
from sbto_dist.lanes.walks import hierarchy, walk
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.problem.validation import call
from sbto_dist.transcription import verdict

pytestmark = pytest.mark.usefixtures("float64")


class Best(NamedTuple):
    distance: float
    visits: float


def tree_of(points):
    nodes = hierarchy(points[:, None])
    return routines.Tree(
        np.column_stack([nodes.past, *(nodes.reduced(end, points) for end in (np.minimum, np.maximum))])
    )


def nearest(inputs, root):
    def near(best, row):
        return jnp.maximum(row[0] - inputs[0], inputs[0] - row[1]) < best.distance

    def visit(best, row):
        return Best(jnp.minimum(best.distance, jnp.abs(row[0] - inputs[0])), best.visits + 1)

    return jnp.array(walk(3, near, visit, Best(inputs[1], jnp.zeros(()))))


ROUTINE = routines.Routine(nearest, 2, 3)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 1000])
def test_a_walk_finds_the_nearest_of_any_number_of_points(count):
    rng = np.random.default_rng(count)
    points, asked = rng.random(count), rng.random(13)
    found = ROUTINE.run(tree_of(points), np.column_stack([asked, np.full(13, 9.0)]))
    assert (found[:, 0] == np.abs(asked[:, None] - points).min(axis=1)).all()


def test_a_walk_passes_over_what_is_far():
    assert 0 < ROUTINE.run(tree_of(np.linspace(0, 1, 10_000)), np.array([0.7, 1e-3]))[1] < 30


def distance_to(points):
    binding = routines.Binding(5, ROUTINE, tree_of(np.array(points)))
    return Snapshot(lambda x: binding(jnp.stack([x, 9.0]))[0] + 0 * x, jax.ShapeDtypeStruct((), float))


def in_a_kernel(function, xs):
    return lanes.scan(partial(step, function), (), (), (), xs[None])[1][0, 0]


def step(function, _, carry, __, x):
    return carry, call(function, x)


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("function", [in_a_kernel, lambda function, xs: jax.vmap(function)(xs)])
def test_another_table_gives_its_own_answers_with_the_same_code(function, kernels, monkeypatch):
    # Only the package's own functions are known by name.
    monkeypatch.setattr(function, "__module__", verdict.__name__)
    monkeypatch.setattr(function, "__qualname__", f"tested_{id(function)}")
    monkeypatch.setenv("SBTO_KERNELS", "" if kernels else "xla")
    run, xs, builds, build = (
        compiling.compiled(function, (0,)),
        np.arange(5.0),
        [],
        compiling._load_or_compile,
    )
    monkeypatch.setattr(
        compiling, "_load_or_compile", lambda *arguments: builds.append(1) or build(*arguments)
    )
    for points in ([0.0], [1.0, 3.5, 8.0], [0.0]):
        assert np.array_equal(run(distance_to(points), xs), np.abs(xs[:, None] - points).min(axis=1))
    with routines.instead(tree_of(np.array([4.0]))):
        assert np.array_equal(run(distance_to([0.0]), xs), 4 - xs)
    assert len(builds) == 1


def test_the_path_for_a_gpu_walks_the_table_that_stands_in(monkeypatch, caplog):
    monkeypatch.undo()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    compiling._announce_a_gpu.cache_clear()
    run, xs = compiling.compiled(in_a_kernel, (0,)), np.arange(5.0)
    assert np.array_equal(run(distance_to([0.0]), xs), xs)
    with routines.instead(tree_of(np.array([4.0]))):
        assert np.array_equal(run(distance_to([0.0]), xs), 4 - xs)
    assert caplog.text.count("JAX_PLATFORMS=cpu") == 1


def test_outside_compiled_code_a_function_has_its_own_table_and_a_kernel_has_none():
    function = distance_to([2.0])
    assert function(5.0) == jax.jit(function)(5.0) == 3 and jax.grad(function)(5.0) == 0
    assert np.isnan(in_a_kernel(function, np.zeros(4))).all()


@pytest.mark.parametrize("recurrent", [False, True])
def test_a_batch_of_one_may_call_a_routine_inside_its_recurrence_or_outside(recurrent):
    binding, xs = routines.Binding(5, ROUTINE, tree_of(np.array([0.0, 1.0]))), np.linspace(0.1, 0.9, 7)

    def step(_, total, __, x):
        return total + binding(jnp.stack([x + total if recurrent else x, 9.0]))[0], ()

    with routines.for_filled_slots(), routines.filled([binding]):
        found = np.asarray(lanes.scan(step, (), np.zeros(1), (), xs[:, None])[0])
    total = 0.0
    for x in xs:
        total += np.abs(x + total * recurrent - np.array([0, 1])).min()
    assert found == pytest.approx([total])
