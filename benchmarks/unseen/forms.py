"""One random problem in its two forms: a `Problem` in random units, and the same transcription for IPOPT."""

import warnings
import zlib
from typing import NamedTuple

import casadi as ca
import jax.numpy as jnp
import numpy as np

import sbto_dist as sbto
from benchmarks.unseen.held_out import HELD_OUT
from benchmarks.unseen.kinds import FREE, KINDS

SAMPLES = 32
DECADES = 2
"""Each variable, each row and the cost has a unit of its own, up to so many powers of ten from the natural one."""
FEASIBLE = 1e-5
"""The violation that either solver's plan may have, in the natural units."""


class Units(NamedTuple):
    """What the natural numbers are multiplied by."""

    x: np.ndarray
    u: np.ndarray
    goal: np.ndarray
    below: np.ndarray
    on: np.ndarray
    cost: np.ndarray


def statement(kind, seed, m):
    return (KINDS | HELD_OUT)[kind](m, np.random.default_rng([zlib.crc32(kind.encode()), seed]).uniform)


def units(kind, seed):
    """One seed in four keeps the natural ones."""
    said, rng = statement(kind, seed, np), np.random.default_rng([zlib.crc32(kind.encode()), seed, 1])
    x, u = np.ones(len(said.start) + len(said.parameters)), np.ones(len(said.controls))
    rows = [rows(x, u) if rows else [] for rows in (said.below, said.on)]
    decades = DECADES * (seed % 4 > 0)
    return Units(
        *(10 ** rng.uniform(-decades, decades, len(each)) for each in (x, u, said.goal(x), *rows, [0]))
    )


def problem(kind, seed):
    said, unit = statement(kind, seed, jnp), units(kind, seed)
    n = len(said.start)

    def path(function, scale):
        return lambda x, u, t: jnp.stack(function(list(x / unit.x), list(u / unit.u))) * scale

    def bounds(pairs, scale):
        return tuple(np.transpose(pairs) * scale) if pairs else None

    constraints = [sbto.TerminalEquality(lambda x: jnp.stack(said.goal(list(x / unit.x))) * unit.goal)]
    if said.below:
        constraints.append(sbto.Inequality(path(said.below, unit.below)))
    if said.on:
        constraints.append(sbto.Equality(path(said.on, unit.on), at=range(1, said.steps)))
    return sbto.Problem(
        x0=said.start * unit.x[:n],
        horizon=said.steps,
        control_dim=len(said.controls),
        dynamics=path(said.step, unit.x[:n]),
        running_cost=lambda x, u, t: said.cost(list(x / unit.x), list(u / unit.u)) * unit.cost[0],
        constraints=constraints,
        control_bounds=bounds(said.controls, unit.u),
        state_bounds=bounds(said.states, unit.x[:n]),
        parameter_bounds=bounds(said.parameters, unit.x[n:]),
    )


class Transcribed:
    """In the natural units, which suit IPOPT best. Its variables are the states, the controls and the parameters."""

    def __init__(self, kind, seed):
        said = self._said = statement(kind, seed, ca)
        self._units, steps = units(kind, seed), said.steps
        states, controls, parameters = (
            ca.SX.sym("w", *shape)
            for shape in (
                (len(said.start), steps + 1),
                (len(said.controls), steps),
                (len(said.parameters), 1),
            )
        )
        x = [ca.vertsplit(ca.vertcat(states[:, t], parameters)) for t in range(steps + 1)]
        u = [ca.vertsplit(controls[:, t]) for t in range(steps)]
        zero, below = [states[:, 0] - ca.DM(said.start), *said.goal(x[-1])], []
        for t in range(steps):
            zero += [states[:, t + 1] - ca.vertcat(*said.step(x[t], u[t]))]
            zero += said.on(x[t], u[t]) if said.on and t else []
            below += said.below(x[t], u[t]) if said.below else []
        rows, cost = ca.vertcat(*zero, *below), sum(map(said.cost, x, u))
        self._nlp = {"x": ca.veccat(states, controls, parameters), "f": cost, "g": rows}
        self._least_rows = np.where(np.arange(rows.numel()) < rows.numel() - len(below), 0.0, -np.inf)
        limits = [*(said.states or [FREE] * len(said.start))] * (steps + 1)
        self._low, self._high = np.transpose([*limits, *said.controls * steps, *said.parameters])

    def ipopt(self):
        """Its cost from the straight line, with all else in mid-range; infinite if it fails."""
        said = self._said
        line = np.linspace(said.start, said.end, said.steps + 1).ravel()
        middle = np.mean(np.nan_to_num([self._low, self._high], posinf=0, neginf=0), axis=0)
        quiet = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        solver = ca.nlpsol("ipopt", "ipopt", self._nlp, quiet)
        guess = np.append(line, middle[len(line) :])
        found = solver(x0=guess, lbx=self._low, ubx=self._high, lbg=self._least_rows, ubg=0)
        return self._cost(found["x"].full().ravel()) if solver.stats()["success"] else np.inf

    def cost_of(self, states, controls, parameters):
        """Of a plan of the `problem`; infinite if it is not feasible here."""
        unit, n = self._units, states.shape[1]
        parts = states / unit.x[:n], controls / unit.u, parameters / unit.x[n:]
        return self._cost(np.concatenate([part.ravel() for part in parts]))

    def _cost(self, w):
        evaluate = ca.Function("f", [self._nlp["x"]], [self._nlp["f"], self._nlp["g"]])
        cost, rows = (each.full().ravel() for each in evaluate(w))
        violation = np.concatenate([rows, self._least_rows - rows, self._low - w, w - self._high]).max()
        return float(cost[0]) if violation <= FEASIBLE else np.inf


def measure(kind, seed):
    """A cost is infinite if there is no plan. Both are of IPOPT's transcription."""
    theirs = Transcribed(kind, seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            result = sbto.solve(problem(kind, seed), samples=SAMPLES)
    except sbto.ProblemError as error:
        return {"ipopt": theirs.ipopt(), "ours": np.inf, "error": str(error)}
    best = (part[result.best] for part in (result.states, result.controls, result.parameters))
    ours = theirs.cost_of(*best) if result.feasible[result.best] else np.inf
    return {"ipopt": theirs.ipopt(), "ours": ours, "converged": bool(result.converged[result.best])}
