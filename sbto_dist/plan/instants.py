"""Whether plans are clear of their worlds at every instant. The rows know a few pairs at a few points; this, all.
It judges every other constraint that is to hold `Throughout` too, by how its rows bend between the points.

`sweep` is the one check, for `solve`, a planner and an exported object. A window moves along the plan from its
start, and is cut into intervals. It goes on past those whose ends' gaps leave no room to touch, and narrows at the
first that is in doubt.

A point that goes straight for a distance d stays r from everything if the tangents from its two ends, to balls of
radius r round whatever is nearest to each, add up to d. That holds too while r changes evenly.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.collision.bodies import Gap
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import compiled, in_float64
from sbto_dist.problem import Problem
from sbto_dist.problem.clear import Clearing
from sbto_dist.problem.constraints import Throughout, listed_steps
from sbto_dist.problem.ode import Ode
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.propose.guesses import parameters_at
from sbto_dist.propose.recovery import UNNOTICED
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import Status
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.continuous import motion_of, ode_of
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans, take

INTERVALS = 15
"""Of a window. Their ends fill the lanes, and none within a whole step is one of the solver's own points."""
NARROWING, WIDENING = 4.0, 2.0
"""Of the window, after a doubt and after none."""
NARROWEST = 1e-6
"""Of a step. What is in doubt even so counts as touching."""
MOST_WINDOWS = 200
"""For each step of a plan. One that needs more slides along an obstacle, and counts as touching."""
SWERVE = 0.25
"""Of its second difference, a point strays this far from the chord of an interval: twice a parabola's."""
SLACK, DIGITS = 1e-8, 1e-15
"""A gap may be short by the first, and by the second times the size of the coordinates."""


class Inspection(NamedTuple):
    """All that the check of one constraint compiles in."""

    probe: Snapshot
    witnesses: tuple[int, int, int] | None
    """Their shape, for a `Clear`."""
    ode: Ode | None
    steps: tuple[int, ...] | None = None
    """If it holds only within some."""


class Window(NamedTuple):
    step: Any
    start: Any
    """With `width`, in shares of that step."""
    width: Any
    count: Any
    within: Any
    """How far the plan's start is within the margin. It may stay as near for its first step."""
    clear: Any
    """So far."""


class Findings(NamedTuple):
    touched: np.ndarray
    """For each plan."""
    within: float
    """How far their start is within the margin."""

    def warnings(self, name: str) -> list[str]:
        said = f"the start is past constraint '{name}', by {self.within:.3g} of its margin. The plans come no nearer"
        return [said] * (self.within > UNNOTICED)


def clearings(problem: Problem, kind: type = Clearing) -> list[Any]:
    """Frozen. A problem with none is not traced for this."""
    some = any(isinstance(each, kind) for each in problem.constraints)
    return [each for each in freeze(problem).constraints if isinstance(each, kind)] if some else []


def inspections(problem: Problem) -> dict[str, Inspection]:
    """By the name of each constraint that is to hold `Throughout`."""
    shapes = {each.name: each.watch.figure.witnesses for each in clearings(problem)}
    watched = clearings(problem, Throughout)
    steps = {each.name: listed_steps(each.name, each.at, problem.horizon) for each in watched}
    return {
        each.name: Inspection(each.probe, shapes.get(each.name), ode_of(problem), steps[each.name])
        for each in watched
    }


@in_float64
def require_clear_start(problem: Problem) -> None:
    """One that is only within the margin is planned from."""
    if not (watched := clearings(problem)):
        return
    low, high = problem.parameter_bounds or np.zeros((2, 0))
    # A body that a parameter shapes may be clear for another value of it.
    parameters = parameters_at(low, high, np.outer(np.linspace(-9, 9, INTERVALS + 1), np.ones(len(low))))
    x = np.hstack([np.tile(problem.x0, (len(parameters), 1)), parameters])
    for clearing in watched:
        gaps = map(
            Gap.of,
            np.asarray(_compiled_gaps(clearing.probe, x, np.zeros(problem.control_dim), np.int64(0))).T,
        )
        watch = clearing.watch
        gap = max(gaps, key=lambda each: each.size + each.margin)
        if (depth := -gap.size - gap.margin) > _slack(gap):
            pair = watch.figure.pair(int(gap.part), int(gap.obstacle), watch.world.broad_phase.name_of)
            raise ProblemError(
                f"the start breaks constraint '{clearing.name}': {pair} overlap by {depth:.3g}"
            )


@in_float64
def inspected(
    problem: Problem, plans: Plans, judged: Any, allowance: Allowance | None
) -> dict[str, Findings]:
    """For each inspection, of the `judged` plans."""
    if not (judged.any() and (watched := inspections(problem))):
        return {}
    found, model = {}, build_model(problem)
    allowance = allowance or Allowance.none(model)
    granted = {block.name: limits.max() for block, limits in allowance.by_block(model)}
    for name, inspection in watched.items():
        eased = granted[name] * (np.arange(problem.horizon) < allowance.steps)
        touched = np.zeros(len(judged), bool)
        for row in np.flatnonzero(judged):
            last = _compiled_sweep(inspection, take(plans, slice(row, row + 1)), eased)
            touched[row] = not last.clear
        found[name] = Findings(touched, float(last.within))
    return found


def touching(
    problem: Problem, plans: Plans, judged: Any, allowance: Allowance | None
) -> dict[str, np.ndarray]:
    """For each inspection, which of the `judged` plans break it."""
    return {name: found.touched for name, found in inspected(problem, plans, judged, allowance).items()}


def without_touching(problem: Problem, solved: Solved, allowance: Allowance | None) -> Solved:
    """The plans, of which those that touch a world between their points are flagged."""
    if not (touches := touching(problem, solved.plans, solved.outcome.feasible, allowance)):
        return solved
    touched, outcome = np.any([*touches.values()], axis=0), solved.outcome
    status = np.where(touched, Status.INFEASIBLE, outcome.status)
    return solved._replace(outcome=outcome._replace(feasible=outcome.feasible & ~touched, status=status))


def sweep(inspection: Inspection, plan: Plans, eased: Array, wanted: Any = np.True_) -> Window:
    """The last window of one traced plan, if it is `wanted`. Each step may be `eased` by up to the margin."""
    horizon, states_at = len(eased), motion_of(inspection.ode, plan)
    eased = jnp.where(np.isin(np.arange(horizon), inspection.steps or range(horizon)), eased, np.inf)
    parameters = jnp.repeat(plan.constants, INTERVALS + 1, axis=0)

    def onward(window: Window) -> Window:
        width = jnp.minimum(window.width, 1 - window.start)
        states = states_at(window.step, window.start + width * np.linspace(0, 1, INTERVALS + 1))
        control, granted = (jnp.asarray(each)[window.step[None]][0] for each in (plan.controls[0], eased))
        gaps = _gaps(inspection.probe, jnp.hstack([states, parameters]), control, window.step)
        within = window.within
        if inspection.witnesses:
            within = jnp.where(window.count == 0, -gaps[0, 0], within)
            granted = jnp.maximum(granted, within * (window.step == 0))
        judged = partial(_interval, inspection.witnesses) if inspection.witnesses else _interval_of_rows
        apart, certain = _intervals(judged, gaps, granted)
        whole = certain.all()
        ended = whole & (window.width >= 1 - window.start)
        following = jnp.where(whole, WIDENING * window.width, width / NARROWING)
        return Window(
            window.step + ended,
            jnp.where(ended, 0.0, window.start + width * jnp.where(whole, 1, certain.argmin() / INTERVALS)),
            jnp.minimum(following, 1.0),
            window.count + 1,
            within,
            apart.all() & (following > NARROWEST) & (window.count < MOST_WINDOWS * horizon),
        )

    first = Window(np.int64(0), np.float64(0), np.float64(1), np.int64(0), np.float64(0), wanted)
    return jax.lax.while_loop(lambda window: window.clear & (window.step < horizon), onward, first)


def _gaps(probe: Snapshot, x: Array, u: Array, t: Array) -> Array:
    """A column for each state."""
    return lanes.each(partial(_probed, probe), (u, t), x.T)


def _probed(probe: Snapshot, step: Any, x: Array) -> Array:
    return probe(x, *step)


def _intervals(judged: Any, gaps: Array, granted: Array) -> tuple[Array, Array]:
    """For each: whether its ends are apart from the world, and whether all between them certainly is."""
    # An outer interval has no neighbour on one side, and `_interval` leaves out what stands in for it.
    before, after = jnp.hstack([gaps[:, :1], gaps[:, :-2]]), jnp.hstack([gaps[:, 2:], gaps[:, -1:]])
    return lanes.each(judged, granted, ((before, gaps[:, :-1], gaps[:, 1:], after), np.arange(INTERVALS)))


def _interval(shape: tuple[int, int, int], granted: Array, inputs: Any) -> Any:
    (before, first, last, after), place = map(Gap.of, inputs[0]), inputs[1]

    def travel(moves: Array) -> Array:
        return jnp.sqrt(jnp.sum(moves.reshape(shape) ** 2, axis=2)).sum(axis=1).max()

    move = last.witnesses - first.witnesses
    swerves = (
        travel(move - (first.witnesses - before.witnesses)) * (place > 0),
        travel(move - (after.witnesses - last.witnesses)) * (place < INTERVALS - 1),
    )
    spare, given = SWERVE * jnp.maximum(*swerves), jnp.clip(granted, 0.0, first.margin)
    sizes = jnp.stack([end.size + _slack(end) + given for end in (first, last)])
    rounding, left = jnp.maximum(jnp.minimum(first.rounding, last.rounding) - given, 0.0), sizes - spare
    tangents = jnp.sqrt(jnp.abs(left * (left + 2 * rounding)))
    return jnp.all(sizes >= 0), jnp.all(left >= 0) & (tangents.sum() >= travel(move))


def _interval_of_rows(granted: Array, inputs: Any) -> Any:
    (before, first, last, after), place = inputs
    bends = (2 * first - before - last) * (place > 0), (2 * last - first - after) * (place < INTERVALS - 1)
    highest = jnp.maximum(first, last) - granted - SLACK
    holds = jnp.all(highest <= 0), jnp.all(highest + SWERVE * jnp.maximum(*bends) <= 0)
    return tuple(each | (granted == np.inf) for each in holds)


def _slack(gap: Gap) -> Any:
    return SLACK + DIGITS * abs(gap.witnesses[:3]).max()


_compiled_gaps = compiled(_gaps, static_argnums=(0,), whole=True)
_compiled_sweep = compiled(sweep, static_argnums=(0,), whole=True)
