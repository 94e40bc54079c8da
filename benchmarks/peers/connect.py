"""An arm's usual pipeline: OMPL's RRTConnect and its simplifier on MuJoCo's contacts, and then TOPP-RA."""

import mujoco
import numpy as np

RANGE, RESOLUTION = 0.5, 0.05
"""In radians: of a tree's edge, and between the checks along it."""


def touches(model, data):
    mujoco.mj_kinematics(model, data)
    mujoco.mj_collision(model, data)
    return data.ncon > 0


def connector(model, start, goal, valid):
    """OMPL's `SimpleSetup`, ready to solve. `valid` takes a list of angles."""
    # A process that has imported it crashes on its way out.
    from ompl import base, geometric, util

    util.setLogLevel(util.LogLevel.LOG_NONE)
    space, bounds, joints = (
        base.RealVectorStateSpace(model.nq),
        base.RealVectorBounds(model.nq),
        range(model.nq),
    )
    for joint, (low, high) in enumerate(model.jnt_range):
        bounds.setLow(joint, low)
        bounds.setHigh(joint, high)
    space.setBounds(bounds)
    space.setLongestValidSegmentFraction(RESOLUTION / space.getMaximumExtent())
    setup, ends = geometric.SimpleSetup(space), [base.State(space), base.State(space)]
    for end, angles in zip(ends, (start, goal), strict=True):
        for joint, angle in enumerate(angles):
            end[joint] = angle
    setup.setStateValidityChecker(
        base.StateValidityCheckerFn(lambda state: valid([state[joint] for joint in joints]))
    )
    setup.setStartAndGoalStates(*ends)
    planner = geometric.RRTConnect(setup.getSpaceInformation())
    planner.setRange(RANGE)
    setup.setPlanner(planner)
    setup.setup()
    return setup


def timed_motion(model, start, goal, speed, acceleration, seconds):
    """A function from times to angles, and its duration; or None. The spline's knots are 0.2 apart on the path."""
    import toppra

    data = mujoco.MjData(model)

    def valid(angles):
        data.qpos[:] = angles
        return not touches(model, data)

    (setup := connector(model, start, goal, valid)).solve(seconds)
    if not setup.haveExactSolutionPath():
        return None
    setup.simplifySolution()
    path = setup.getSolutionPath()
    corners = np.array(
        [[path.getState(i)[joint] for joint in range(model.nq)] for i in range(path.getStateCount())]
    )
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    knots = np.linspace(0, lengths[-1], int(lengths[-1] / 0.2) + 2)
    spline = toppra.SplineInterpolator(
        knots, np.column_stack([np.interp(knots, lengths, each) for each in corners.T])
    )
    limits = [
        kind(np.column_stack([-limit, limit]))
        for kind, limit in (
            (toppra.constraint.JointVelocityConstraint, speed),
            (toppra.constraint.JointAccelerationConstraint, acceleration),
        )
    ]
    grid = np.linspace(0, knots[-1], 101)
    motion = toppra.algorithm.TOPPRA(
        limits, spline, gridpoints=grid, parametrizer="ParametrizeConstAccel"
    ).compute_trajectory()
    return motion and (motion, motion.duration)
