"""A parking case whose obstacles are rectangles, as 4caabc9 could state it. It runs in that commit's folder."""

import json
import sys
import time
import warnings

import jax.numpy as jnp
import numpy as np

import sbto_dist as sbto


def main(case):
    start, goal, outlines = (np.array(case[name]) for name in ("start", "goal", "outlines"))
    boxes = [
        sbto.TurnedBox((a + c) / 2, np.linalg.norm([b - a, c - b], axis=1), np.arctan2(*(b - a)[::-1]))
        for a, b, c, _ in outlines
    ]

    def gaps(x, u, time):
        ahead = case["ahead"] * jnp.array([jnp.cos(x[2]), jnp.sin(x[2])])
        return -sbto.signed_distance(sbto.TurnedBox(x[:2] + ahead, np.array(case["size"]), x[2]), boxes)

    problem = sbto.from_ode(
        lambda x, u, time: jnp.array(
            [x[3] * jnp.cos(x[2]), x[3] * jnp.sin(x[2]), x[3] * jnp.tan(x[4]) / case["wheelbase"], *u]
        ),
        x0=[*start, 0, 0],
        control_dim=2,
        steps=case["steps"],
        duration=(1, 100),
        terminal_cost=lambda x, duration: duration,
        constraints=[
            sbto.TerminalEquality(lambda x: x[:4] - np.append(goal, 0)),
            sbto.Inequality(gaps, between=case["between"]),
        ],
        **case["limits"],
    )
    began = time.perf_counter()
    result = sbto.solve(problem, samples=case["samples"])
    return {"seconds": time.perf_counter() - began, "duration": float(result.costs[result.best])}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(main(json.loads(sys.argv[1]))))
