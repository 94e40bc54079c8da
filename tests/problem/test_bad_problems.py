"""A wrong problem is refused with the culprit's name."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto

GOAL = sbto.TerminalEquality(lambda x: x - jnp.array([3.0, 0.0]), name="goal")
BASE = sbto.Problem(
    x0=np.zeros(2),
    horizon=10,
    control_dim=2,
    dynamics=lambda x, u, t: x + 0.3 * u,
    running_cost=lambda x, u, t: u @ u,
    constraints=[GOAL],
)


def also(constraint):
    return {"constraints": [GOAL, constraint]}


CASES = {
    "unreachable goal": ({"control_bounds": (-0.5, 0.5)}, "constraint 'goal' by 1.5"),
    "goal inside an obstacle": (also(sbto.TerminalInequality(lambda x: x[0] - 2, name="wall")), "wall|goal"),
    "start inside an obstacle": (also(sbto.Inequality(lambda x, u, t: 0.01 - x @ x, name="rock")), "'rock'"),
    "too many equalities": (also(sbto.Equality(lambda x, u, t: u - 1, name="pace")), "than controls.*'pace'"),
    "NaN dynamics": ({"dynamics": lambda x, u, t: x + u * jnp.nan}, "dynamics returns NaN"),
    "NaN cost": ({"running_cost": lambda x, u, t: jnp.log(-1 - u @ u)}, "running_cost returns NaN"),
    "NaN slope": ({"terminal_cost": lambda x: jnp.sqrt(x[0] - x[0])}, "terminal_cost has a NaN"),
    "NaN constraint": (also(sbto.Inequality(lambda x, u, t: x * jnp.nan, name="fog")), "'fog' returns NaN"),
    "misshapen dynamics": ({"dynamics": lambda x, u, t: x[:1]}, r"dynamics must return .*\(2,\)"),
    "vector cost": ({"running_cost": lambda x, u, t: u**2}, "running_cost must return a scalar"),
    "matrix constraint": (also(sbto.Inequality(lambda x, u, t: jnp.outer(x, u), name="grid")), "'grid' must"),
    "comparison as a constraint": (also(sbto.Inequality(lambda x, u, t: x[0] < 1)), r"Inequality\[1\].*bool"),
    "misshapen guess": ({"initial_controls": np.zeros((9, 2))}, r"initial_controls .*\(10, 2\)"),
    "late step": (also(sbto.Equality(lambda x, u, t: x[1], at=[3, 10], name="gate")), "'gate'.*not 10"),
    "fractional step": (also(sbto.Equality(lambda x, u, t: x[1], at=2.5, name="gate")), "'gate'.*whole"),
    "Python branch": (
        {"running_cost": lambda x, u, t: 1.0 if x[0] > 0 else 0.0},
        "cannot trace running_cost",
    ),
    "math module": ({"dynamics": lambda x, u, t: x + math.sin(u[0])}, "cannot trace dynamics"),
    "wrong arguments": (
        also(sbto.TerminalEquality(lambda x, u, t: x, name="end")),
        "'end' failed with TypeError",
    ),
    "bare function": ({"constraints": [lambda x: x]}, r"constraints\[0\]"),
    "crossed bounds": ({"control_bounds": (1, -1)}, "control_bounds"),
    "NaN start": ({"x0": [0.0, np.nan]}, "x0"),
    "no steps": ({"horizon": 0}, "horizon"),
    "negative prior": ({"prior_std": -1.0}, "prior_std"),
    "perfect correlation": ({"prior_correlation": 1.0}, "prior_correlation"),
}


@pytest.mark.parametrize(("changes", "message"), CASES.values(), ids=CASES)
def test_refused(changes, message):
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.solve(replace(BASE, **changes))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (sbto.Target(lambda x: x, start=np.zeros(2)), "energy must return a scalar"),
        (sbto.Target(lambda x: x[0] * jnp.nan, start=np.zeros(2)), "energy.*NaN"),
        (sbto.Target(lambda x: x[0], lambda x: x @ x + 1, np.ones(2)), "no feasible start"),
    ],
)
def test_bad_target_is_refused(target, message):
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.sample(target)
