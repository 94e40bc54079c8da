"""Rollout against double-shooting coordinates: on two tasks, and on a cart-pole held upright."""

import argparse
import time
import warnings
from dataclasses import asdict, replace

import jax.numpy as jnp
import numpy as np

import sbto_dist as sbto
from benchmarks.common import row, task

DT = 0.05


def cart_pole_step(x, u, t):
    """(position, angle from upright, their rates); a 1 kg cart with 0.1 kg on a pole of 0.5 m."""
    sin, cos = jnp.sin(x[1]), jnp.cos(x[1])
    cart = (u[0] + 0.1 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    rates = x[2:] + DT * jnp.array([cart, (9.81 * sin - cart * cos) / 0.5])
    return jnp.concatenate([x[:2] + DT * rates, rates])


CART_POLE = sbto.Problem(
    x0=[0.0, 0.1, 0.0, 0.0],
    horizon=30,
    control_dim=1,
    dynamics=cart_pole_step,
    running_cost=lambda x, u, t: DT * (10 * x[1] ** 2 + 0.1 * u @ u),
    constraints=[sbto.TerminalEquality(lambda x: x - np.array([0.5, 0, 0, 0]), name="upright")],
)


def compare(label, problem, **keywords):
    for coordinates in ("rollout", "double_shooting"):
        began = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                result = sbto.solve(problem, coordinates=coordinates, **keywords)
            outcome = [f"{result.feasible.mean():.0%}", float(result.costs[result.best])]
        except sbto.ProblemError:
            outcome = ["none", ""]
        row(label, coordinates, *outcome, round(time.perf_counter() - began))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["maze", "auv", "cart-pole"])
    row("problem", "coordinates", "feasible", "best cost", "seconds")
    for name in parser.parse_args().problems:
        if name == "cart-pole":
            for horizon in (30, 100, 400):
                compare(
                    f"cart-pole, {horizon * DT:g} s",
                    replace(CART_POLE, horizon=horizon),
                    samples=64,
                    epochs=5,
                )
        else:
            problem, config = task(name, samples=128, **({"epochs": 10} if name == "auv" else {}))
            compare(name, problem, config=asdict(config))


if __name__ == "__main__":
    main()
