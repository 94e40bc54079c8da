"""The UR5e's cup: its routes played in MuJoCo, and its family beside OMPL's RRTConnect."""

import argparse
import os
import runpy
import sys
import warnings

import mujoco
import numpy as np

import sbto_dist as sbto
from benchmarks.common import ROOT, require_ompl, timed
from benchmarks.peers.connect import connector
from benchmarks.results import Results, add_options, keep_apart, missing

POINTS = 10
"""In each step."""
METHODS = ("solve", "ours", "connect", "upright")
"""One solve of the cup; our planner; and RRTConnect, with the cup at any angle or upright."""


def contacts(model, result, index):
    """How many of a plan's points have a contact in MuJoCo. Within a step the acceleration is constant."""
    states, controls, data = result.states[index], result.controls[index], mujoco.MjData(model)
    times = np.arange(POINTS + 1)[:, None, None] / POINTS * result.times[index, 1]
    count = 0
    for data.qpos[:] in np.concatenate(states[:-1, :6] + times * states[:-1, 6:] + times**2 / 2 * controls):
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
        count += data.ncon > 0
    return count


def connect(model, start, goal, tilt, seconds):
    """The seconds that RRTConnect takes between two poses, or None. With a `tilt`, the cup must stay within it."""
    data = mujoco.MjData(model)
    cup = data.body("cup").xmat

    def valid(angles):
        data.qpos[:] = angles
        mujoco.mj_kinematics(model, data)
        if tilt and cup[8] < np.cos(tilt) - 1e-6:
            return False
        mujoco.mj_collision(model, data)
        return data.ncon == 0

    setup = connector(model, start, goal, valid)
    spent, _ = timed(setup.solve, seconds)
    return spent if setup.haveExactSolutionPath() else None


def routes(cup):
    model, (seconds, result) = cup["model"](), timed(sbto.solve, cup["problem"](), samples=16)
    found = [
        {
            "cost": cost,
            "duration": float(result.times[best, -1]),
            "converged": bool(result.converged[best]),
            "contacts": int(contacts(model, result, best)),
        }
        for _, best, cost, _ in result.routes
    ]
    return {"seconds": seconds, "routes": found}


def ours(cup, queries, epochs):
    """Its row keeps the plans' last joint angles, which are RRTConnect's goals."""
    model, family, rng = cup["model"](), cup["family"](), np.random.default_rng(1234)
    training, planner = timed(sbto.learn, family, epochs=epochs, config={"sampler": {"chunk_size": 16}})
    first, times, goals, touching = timed(planner.plan, family.draw(rng))[0], [], [], 0
    for _ in range(queries):
        try:
            seconds, plan = timed(planner.plan, family.draw(rng), fallback=False)
        except sbto.ProblemError:
            times.append(None)
            continue
        times.append(seconds)
        goals.append(plan.states[plan.best, -1, :6].tolist())
        touching += bool(contacts(model, plan, plan.best))
    figures = {"training": training, "epochs": epochs, "first": first, "touching": touching}
    return summary(times) | figures | {"goals": goals}


def summary(times):
    """The times are of the queries that were solved."""
    solved = [each for each in times if each is not None]
    median, slow = np.percentile(solved or [np.nan], [50, 90])
    return {"queries": len(times), "solved": len(solved), "median": median, "slow": slow}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--methods", nargs="+", default=METHODS, choices=METHODS, help="the last two need OMPL"
    )
    parser.add_argument("--queries", type=int, default=60)
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--patience", type=float, default=1.0, help="RRTConnect's seconds, for a trial")
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "patience")
    if peers := [method for method in METHODS[2:] if method in arguments.methods]:
        require_ompl(parser)
    sys.path.append(str(ROOT / "examples"))
    warnings.simplefilter("ignore")
    cup = runpy.run_path(str(ROOT / "examples/cup.py"))
    solves, planners = (Results(name, arguments.results) for name in ("cup", "arm"))
    if "solve" in arguments.methods and missing(solves, arguments.again, [{}]):
        solves.add(**routes(cup))
    again = arguments.again and "ours" in arguments.methods
    if (peers or "ours" in arguments.methods) and missing(planners, again, [{"method": "ours"}]):
        planners.add(method="ours", **ours(cup, arguments.queries, arguments.epochs))
    for key in missing(planners, arguments.again, [{"method": method} for method in peers]):
        model, tilt = cup["model"](), cup["TILT"] if key["method"] == "upright" else None
        goals = planners.rows(method="ours")[0]["goals"]
        times = [connect(model, cup["START"], goal, tilt, arguments.patience) for goal in goals]
        planners.add(**key, **summary(times))


if __name__ == "__main__":
    main()
    # OMPL would crash in the usual exit.
    os._exit(0)
