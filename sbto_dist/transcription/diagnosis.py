"""Which of a problem's functions is to blame for numbers that are not finite."""

from collections.abc import Callable, Iterator
from functools import partial, singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.errors import ProblemError
from sbto_dist.problem.problem import FUNCTIONS
from sbto_dist.problem.validation import call
from sbto_dist.transcription.density import Density
from sbto_dist.transcription.model import Model
from sbto_dist.transcription.trajectory_density import TrajectoryDensity

DIVERGED = 1e10


@singledispatch
def blame(density: Density, probes: Array) -> str:
    """Say what spoils most of the `probes`, none of which is finite."""
    return f"energy is NaN or infinite {'all around start' if density.flat else 'wherever the constraint was met'}"


@blame.register
def _blame_function(density: TrajectoryDensity, probes: Array) -> str:
    path, last = density.records(probes)
    states = np.moveaxis(np.concatenate([path.state, last.state]), 2, 0)
    controls = np.moveaxis(np.asarray(path.control), 2, 0)
    lost = ~(np.abs(states) < DIVERGED).all(axis=2)
    if lost[:, -1].all():
        return (
            f"dynamics returns NaN or diverges on every trial trajectory, first at step "
            f"{lost.any(axis=0).argmax() - 1}. If the simulation diverges, shorten the time step, "
            'narrow prior_std, or use coordinates="double_shooting"'
        )
    states, controls = states[~lost[:, -1]], controls[~lost[:, -1]]
    uses = list(_uses(density.model, states, controls))
    for derivative in (False, True):
        spoiled = {name: _spoiled(function, at, derivative) for name, function, at in uses}
        name = max(spoiled, key=spoiled.__getitem__)
        if spoiled[name] >= 0.5:
            what = "has a NaN or infinite derivative" if derivative else "returns NaN or infinity"
            return f"{name} {what} on {spoiled[name]:.0%} of the trial trajectories, and none is usable"
    return (
        "the derivatives through dynamics overflow on every trial trajectory. "
        'If the system is unstable, use coordinates="double_shooting"'
    )


def require_derivatives(model: Model) -> None:
    """Refuse, by name, a function that JAX can run but not differentiate."""
    states = np.zeros((1, model.horizon + 1, model.state_dim + model.parameter_dim))
    controls = np.zeros((1, model.horizon, model.control_dim))
    for name, function, arguments in _uses(model, states, controls):
        shapes = [jax.ShapeDtypeStruct(argument.shape[2:], argument.dtype) for argument in arguments]
        real = tuple(i for i, shape in enumerate(shapes) if shape.dtype.kind == "f")
        try:
            for mode in (jax.jacrev, jax.jacfwd):
                jax.eval_shape(mode(partial(call, function), real), *shapes)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ProblemError(
                f"JAX cannot take the derivative of {name}: {str(error).splitlines()[0]} A problem without "
                'constraints needs none with finish="none" and sampler.adjoint="score"'
            ) from error


def _uses(
    model: Model, states: np.ndarray, controls: np.ndarray
) -> Iterator[tuple[str, Callable[..., Any], tuple[np.ndarray, ...]]]:
    """Each function, with the arguments (trajectories, steps, ...) that it is called with."""
    stage = (states[:, :-1], controls, np.broadcast_to(np.arange(model.horizon), controls.shape[:2]))
    end, pairs = (states[:, -1:],), (controls[:, :-1], controls[:, 1:])
    for name, arguments in zip(FUNCTIONS, (stage, stage, end, pairs), strict=True):
        if getattr(model, name) is not None:
            yield name, getattr(model, name), arguments
    for block, active in zip(model.path, model.active().T, strict=True):
        yield block.label, block.function, tuple(argument[:, active] for argument in stage)
    for block in model.terminal:
        yield block.label, block.function, end


def _spoiled(function: Callable[..., Any], arguments: tuple[np.ndarray, ...], derivative: bool) -> float:
    """The share of trajectories on which the function, or its derivative, is somewhere not finite."""

    def finite(*values: Array) -> Array:
        if not derivative:
            return jnp.isfinite(call(function, *values)).all()
        real = tuple(i for i, value in enumerate(values) if value.dtype.kind == "f")
        slopes = jax.jacfwd(lambda *inputs: call(function, *inputs), real)(*values)
        return jnp.stack([jnp.isfinite(slope).all() for slope in slopes]).all()

    return float(np.mean(~np.asarray(jax.jit(jax.vmap(jax.vmap(finite)))(*arguments)).all(axis=1)))
