"""OMPL's SST on a scene of Dynobench, with that package's dynamics. Its collision checker can hang, so ours serves."""

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist.tasks.dynobench import clearances

TOLERANCE = 0.3
"""Of the goal, in the distance below. A tree of random controls never meets Dynobench's 0.03."""
ANGLE_WEIGHT, RATE_WEIGHT = 0.5, 0.25


def sst(world, robot, seconds, selection=0.5, pruning=0.25):
    """The duration of its best plan; infinite if it has none."""
    # A process that has imported it crashes on its way out.
    from ompl import base, control, util

    util.setLogLevel(util.LogLevel.LOG_NONE)
    vehicle, n = world.vehicle, len(world.start)
    placed = 2 * (vehicle.tip is None)
    rates = [i for i in range(placed, n) if i not in vehicle.angles]
    limits = np.array(vehicle.limits)[rates]
    space, boxes = base.CompoundStateSpace(), []
    for _ in vehicle.angles:
        space.addSubspace(base.SO2StateSpace(), ANGLE_WEIGHT)
    for places, low, high, weight in (
        (range(placed), world.low, world.high, 1.0),
        (rates, -limits, limits, RATE_WEIGHT),
    ):
        if len(places):
            part = base.RealVectorStateSpace(len(places))
            part.setBounds(_bounds(low, high))
            space.addSubspace(part, weight)
            boxes.append(list(places))

    clear = jax.jit(lambda x: jnp.all(clearances(world, x) > 0)).lower(world.start).compile()

    def read(state):
        x = np.empty(n)
        for part, place in enumerate(vehicle.angles):
            x[place] = state[part].value
        for part, places in enumerate(boxes, len(vehicle.angles)):
            values = state[part]
            x[places] = [values[i] for i in range(len(places))]
        return x

    def write(state, x):
        for part, place in enumerate(vehicle.angles):
            state[part].value = (x[place] + np.pi) % (2 * np.pi) - np.pi
        for part, places in enumerate(boxes, len(vehicle.angles)):
            values = state[part]
            for i, place in enumerate(places):
                values[i] = x[place]

    def valid(state):
        x = read(state)
        folded = vehicle.rule is not None and np.cos(x[2] - x[3]) < np.cos(np.pi / 4)
        return space.satisfiesBounds(state) and not folded and bool(np.asarray(clear(x)))

    def propagate(state, u, duration, following):
        write(following, robot.stepOut(read(state), np.array([u[i] for i in range(m)]), duration))

    m = len(vehicle.controls[0])
    controls = control.RealVectorControlSpace(space, m)
    controls.setBounds(_bounds(*vehicle.controls))
    setup = control.SimpleSetup(controls)
    setup.setStateValidityChecker(base.StateValidityCheckerFn(valid))
    setup.setStatePropagator(control.StatePropagatorFn(propagate))
    information = setup.getSpaceInformation()
    information.setPropagationStepSize(vehicle.step)
    information.setMinMaxControlDuration(1, 20)
    ends = base.State(space), base.State(space)
    for end, x in zip(ends, (world.start, world.goal), strict=True):
        write(end(), x)
    setup.setStartAndGoalStates(*ends, TOLERANCE)
    objective = base.PathLengthOptimizationObjective(information)
    objective.setCostThreshold(base.Cost(0.0))
    setup.setOptimizationObjective(objective)
    planner = control.SST(information)
    planner.setSelectionRadius(selection)
    planner.setPruningRadius(pruning)
    setup.setPlanner(planner)
    setup.solve(seconds)
    return setup.getSolutionPath().length() if setup.haveExactSolutionPath() else np.inf


def _bounds(low, high):
    from ompl import base

    bounds = base.RealVectorBounds(len(low))
    for i, (a, b) in enumerate(zip(low, high, strict=True)):
        bounds.setLow(i, float(a))
        bounds.setHigh(i, float(b))
    return bounds
