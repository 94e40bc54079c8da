"""Fields of a MuJoCo model that are replaced: once, or for each query of a family."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array

from sbto_dist import checks
from sbto_dist.errors import ProblemError
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.settings import suggest

INERTIAL = ("body_mass", "body_ipos", "body_inertia", "dof_armature")
"""The fields from which MuJoCo derives the softness of contacts, limits and equalities."""
SIGNED = ("body_ipos", "actuator_gainprm", "actuator_biasprm")
CHANGEABLE = (
    *INERTIAL,
    *("geom_friction", "pair_friction", "dof_damping", "dof_frictionloss", "jnt_stiffness"),
    *("actuator_gainprm", "actuator_biasprm"),
)


@dataclass(frozen=True)
class Changes:
    """Those that depend on a family's query."""

    fields: tuple[str, ...]
    values: Snapshot
    """From the query to the fields' entries, end to end."""

    def of(self, x: Array) -> Array:
        """For a vector that ends with the query."""
        return self.values(jax.lax.stop_gradient(x[-self.values.arguments[0].size :]))

    def arrays(self, model: mujoco.MjModel, values: Any) -> dict[str, Any]:
        """Each field, from values whose last axis has the entries."""
        arrays, end = {}, 0
        for name in self.fields:
            like = getattr(model, name)
            start, end = end, end + like.size
            arrays[name] = values[..., start:end].reshape(*values.shape[:-1], *like.shape)
        return arrays


def checked_changes(model: mujoco.MjModel, changes: Any) -> dict[str, Any]:
    """In the order of their names. While a query is traced, they are too."""
    if not isinstance(changes, Mapping):
        raise ProblemError(f"changes must be a dict of the model's fields, not a {type(changes).__name__}")
    if checks.query_is_traced():
        return {name: jnp.asarray(changes[name], float) for name in sorted(changes)}
    checked = {}
    for name in sorted(changes, key=str):
        if name not in CHANGEABLE:
            known = isinstance(name, str) and hasattr(model, name)
            fault = f"cannot replace {name!r}" if known else f"has an unknown field {name!r}"
            advice = f"; it takes {', '.join(CHANGEABLE)}" if known else suggest(str(name), CHANGEABLE)
            raise ProblemError(f"changes {fault}{advice}")
        checked[name] = array = checks.numbers(f"changes[{name!r}]", changes[name])
        if array.shape != (shape := getattr(model, name).shape):
            raise ProblemError(f"changes[{name!r}] must have the model's shape {shape}, not {array.shape}")
        if name not in SIGNED and (array < 0).any():
            raise ProblemError(f"changes[{name!r}] must not be negative, but holds {array.min():g}")
    return checked


def with_changes(source: mujoco.MjModel, changes: Mapping[str, np.ndarray]) -> mujoco.MjModel:
    """A copy, whose derived constants follow."""
    model = copy.copy(source)
    for name, array in changes.items():
        getattr(model, name)[:] = array
    try:
        mujoco.mj_setConst(model, mujoco.MjData(model))
    except mujoco.FatalError as error:
        raise ProblemError(f"MuJoCo refuses the changes: {error}") from None
    return model
