"""Whose index it is: JAX's own functions may rely on the clamping, and a user's may not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation

from sbto_dist.problem.overruns import overruns
from sbto_dist.problem.snapshot import Snapshot


def flagged(function, *indices):
    traced = Snapshot(lambda i: function(jnp.arange(4.0), i), jax.ShapeDtypeStruct((), int))
    return jax.jit(jax.vmap(lambda i: overruns(traced, i)))(np.array(indices)).tolist()


OWN = {
    "from_matrix": lambda a, i: Rotation.from_matrix(jnp.eye(3) + 0 * i).as_quat(),
    "interp": lambda a, i: jnp.interp(i, a, a),
    "histogram": lambda a, i: jnp.histogram(a + i, bins=a)[0],
    "bincount": lambda a, i: jnp.bincount(i[None], length=2),
    "nonzero": lambda a, i: jnp.nonzero(a < i, size=2)[0],
    "repeat": lambda a, i: jnp.repeat(a, jnp.full(4, i), total_repeat_length=5),
    "map_coordinates": lambda a, i: jax.scipy.ndimage.map_coordinates(a, [i + 0.5], order=1),
    "slope": lambda a, i: jax.grad(lambda a: jax.scipy.ndimage.map_coordinates(a, [i + 0.5], order=1))(a),
}


@pytest.mark.parametrize("name", OWN)
def test_jaxs_own_functions_are_not_flagged(name, float64):
    assert flagged(OWN[name], 1, 9) == [False, False]


USERS = {
    "take": lambda a, i: jnp.take(a, i),
    "take_along_axis": lambda a, i: jnp.take_along_axis(a, i[None], 0),
    "dynamic_slice": lambda a, i: jax.lax.dynamic_slice(a, [i], [1]),
    "mapped": lambda a, i: jax.vmap(jnp.take, (None, 0))(a, i[None]),
    "slope": lambda a, i: jax.grad(lambda a: a[i] ** 2)(a),
    "called back": lambda a, i: jnp.piecewise(a[:1], [a[:1] >= 0], [lambda x: x + a[i]]),
    "vectorized": lambda a, i: jnp.vectorize(lambda i: a[i])(i),
    "of rotations": lambda a, i: Rotation.from_quat(jnp.outer(a + 1, a))[i].as_quat(),
    "beside JAX's own": lambda a, i: OWN["from_matrix"](a, i) + a[jnp.searchsorted(a, i)],
}


@pytest.mark.parametrize("name", USERS)
def test_a_users_index_is_flagged_however_it_reaches_jax(name, float64):
    assert flagged(USERS[name], 1, 9) == [False, True]


def test_a_trace_that_jax_made_for_itself_is_the_users_when_they_call_it(float64):
    def both(a, i):
        return jnp.repeat(a, jnp.ones(4, int), total_repeat_length=4) + jnp.take(a, jnp.full(4, i), axis=0)

    assert flagged(both, 1, 9) == [False, True]
