"""The UR5e's cup: its routes played in MuJoCo, and its family beside OMPL's RRTConnect."""

import argparse
import os
import runpy
import sys
import time
import warnings

import mujoco
import numpy as np

import sbto_dist as sbto
from benchmarks.common import ROOT, row, timed

POINTS = 10
"""In each step."""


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
    # A process that has imported it crashes on its way out.
    from ompl import base, geometric, util

    util.setLogLevel(util.LogLevel.LOG_NONE)
    space, bounds, data = base.RealVectorStateSpace(6), base.RealVectorBounds(6), mujoco.MjData(model)
    for joint, (low, high) in enumerate(model.jnt_range):
        bounds.setLow(joint, low)
        bounds.setHigh(joint, high)
    space.setBounds(bounds)
    space.setLongestValidSegmentFraction(0.05 / space.getMaximumExtent())
    cup = data.body("cup").xmat

    def valid(state):
        data.qpos[:] = [state[joint] for joint in range(6)]
        mujoco.mj_kinematics(model, data)
        if tilt and cup[8] < np.cos(tilt) - 1e-6:
            return False
        mujoco.mj_collision(model, data)
        return data.ncon == 0

    setup, ends = geometric.SimpleSetup(space), [base.State(space), base.State(space)]
    for end, angles in zip(ends, (start, goal), strict=True):
        for joint, angle in enumerate(angles):
            end[joint] = angle
    setup.setStateValidityChecker(base.StateValidityCheckerFn(valid))
    setup.setStartAndGoalStates(*ends)
    planner = geometric.RRTConnect(setup.getSpaceInformation())
    planner.setRange(0.5)
    setup.setPlanner(planner)
    setup.setup()
    spent, _ = timed(setup.solve, seconds)
    return spent if setup.haveExactSolutionPath() else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=100)
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--patience", type=float, default=2.0, help="RRTConnect's seconds for a query")
    arguments = parser.parse_args()
    sys.path.append(str(ROOT / "examples"))
    warnings.simplefilter("ignore")
    cup = runpy.run_path(str(ROOT / "examples/cup.py"))
    model, family = cup["model"](), cup["family"]()

    seconds, result = timed(sbto.solve, cup["problem"](), samples=64)
    row("route", "cost", "duration", "converged", f"points in contact, after {seconds:.0f} s")
    for label, best, cost, _ in result.routes:
        row(label, cost, float(result.times[best, -1]), result.converged[best], contacts(model, result, best))

    seconds, planner = timed(
        sbto.learn, family, epochs=arguments.epochs, config={"sampler": {"chunk_size": 16}}
    )
    rng, times, touching = np.random.default_rng(1234), {"ours": [], "RRTConnect": [], "upright": []}, 0
    first, _ = timed(planner.plan, family.draw(rng))
    for _ in range(arguments.queries):
        began = time.perf_counter()
        try:
            plan = planner.plan(family.draw(rng), fallback=False)
        except sbto.ProblemError:
            times["ours"].append(None)
            continue
        times["ours"].append(time.perf_counter() - began)
        touching += contacts(model, plan, plan.best) > 0
        for name, tilt in (("RRTConnect", None), ("upright", cup["TILT"])):
            times[name].append(
                connect(model, cup["START"], plan.states[plan.best, -1, :6], tilt, arguments.patience)
            )
    row("planner", "solved", "of", "median of those, ms", "90th percentile")
    for name, spent in times.items():
        solved = [1e3 * each for each in spent if each is not None]
        row(name, len(solved), len(spent), *map(float, np.percentile(solved or [np.nan], [50, 90])))
    print(
        f"training took {seconds:.0f} s and the first query {first:.0f} s; {touching} plans touch", flush=True
    )
    os._exit(0)


if __name__ == "__main__":
    main()
