"""`Arm.plan`: the rungs of an arm's problem on its compiled family, with as many joints held still as can be."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.arms.poses import Poses
from sbto_dist.arms.reaching import parts_in
from sbto_dist.arms.rig import Rig
from sbto_dist.arms.stops import Option, StopFinder
from sbto_dist.collision.world import World
from sbto_dist.config import Config
from sbto_dist.control.tracking.tracker import Regulation
from sbto_dist.errors import NoStart, ProblemError
from sbto_dist.lanes import routines
from sbto_dist.learning.state import TrainingState
from sbto_dist.notices import doing
from sbto_dist.plan.kinds import MOTION, ladder_for
from sbto_dist.plan.ladder import Attempt, Ladder, climb
from sbto_dist.plan.motions import AS_QUICK, near_the_least, parted
from sbto_dist.plan.result import Result
from sbto_dist.plan.routes import originals
from sbto_dist.plan.verify import verify
from sbto_dist.propose.journeys import Journey
from sbto_dist.propose.proposal import Prompt
from sbto_dist.transcription.plans import take

ROOMS = (1.0, 2.0, 4.0, 8.0)
"""The usual room is only an estimate, so there is more after plans that all touched between their points."""
BRIEF, BRIEF_NODES = 4, 4000
"""The rungs that are tried with a joint held that need not be, and the size that their trees may reach."""
ROUNDABOUT = 1.25
"""Another way to a goal is tried if the best motion so far takes this many times its least time."""


@doing("planning")
def quickest(rig: Rig, finder: StopFinder, world: World, rng: np.random.Generator) -> Result:
    """To any of the goals, in the order of their least times, for as long as one may beat the best so far."""
    errors, best, duration = list[ProblemError](), None, np.inf
    roundabout = near_the_least(finder.declared.grid, ROUNDABOUT)
    options, tried = finder.options(rng, errors), [f"passed over, as {error}" for error in errors]
    for option in sorted(options, key=lambda each: each.least_time):
        if option.least_time * (roundabout if option.roundabout else AS_QUICK) >= duration:
            continue
        try:
            found = _planned(rig, finder, option, world, rng)
        except NoStart as error:
            errors.append(error)
            continue
        if found.costs[found.best] < duration:
            best, duration = found, found.costs[found.best]
    if best is None:
        raise next(error for error in errors if isinstance(error, NoStart))
    best.diagnostics["tried"][:0] = tried
    return replace(best, state=TrainingState().with_result(best).saved())


def _planned(rig: Rig, finder: StopFinder, option: Option, world: World, rng: np.random.Generator) -> Result:
    linkage, stops = finder.linkage, option.stops
    move = option.move._replace(levers=linkage.leeway.levers)
    ladder, numbers = rig.ladder(move, linkage), move.flattened()[0]

    def query(held: np.ndarray, room: float) -> np.ndarray:
        return ladder.problem.fields.vector({"numbers": numbers, "free": 1.0 * ~held, "room": room})  # type: ignore[attr-defined]

    feedback = Regulation(lambda: ladder_for(rig.problem(move, linkage, world), Config()))
    lines = [end.poses[0] for end in (move.retreat, move.approach) if end]
    busy = [parts_in(rig.robot, aim) for aim in (*move.goals, *move.via, *lines) if isinstance(aim, Poses)]
    busy += [*(move.x0[1:] != 0), *(np.vstack([move.end, *stops.via]) != move.start)]
    journey = Journey(ladder.problem, finder.space(stops), finder.declared, move.x0, stops, option.least_time)
    with routines.instead(world.broad_phase.tree(linkage.search)):
        result = Trip(ladder, journey, query, rig.envelope.locked, rng).stillest(~np.any(busy, axis=0))
    # What a joint's straying added is no part of a motion's cost to its user.
    costs = result.parameters.sum(axis=1)
    return replace(
        result, costs=costs, best=int(np.where(result.feasible, costs, np.inf).argmin()), feedback=feedback
    )


class Trip(NamedTuple):
    ladder: Ladder
    journey: Journey
    query: Callable[[np.ndarray, float], np.ndarray]
    """Of the ladder's family, from `held` and the room that is to be kept."""
    held: np.ndarray
    """Which joints stay still."""
    rng: np.random.Generator

    def stillest(self, idle: np.ndarray) -> Result:
        """The quickest motions in which the `idle` joints stay still. If none is found, as many stay as can."""
        if (idle := idle & ~self.held).any():
            with suppress(NoStart):
                return self._holding(idle)._quickest(BRIEF)
        trip, result = self, self._quickest(len(MOTION))
        for joint in np.eye(len(idle), dtype=bool)[idle][::-1]:
            with suppress(NoStart):
                stiller = trip._holding(joint, result.states[result.best, :, : len(idle)])
                trip, result = stiller, stiller._quickest(BRIEF)
        return result

    def _holding(self, joints: np.ndarray, *known: np.ndarray) -> "Trip":
        held, start, space = self.held | joints, self.journey.start, self.journey.space
        brief = space.settings._replace(most_nodes=BRIEF_NODES)
        space = space.holding(joints, start)._replace(settings=brief)
        paths = tuple(np.where(held, start, path) for path in known)
        return self._replace(journey=self.journey._replace(space=space, known=paths), held=held)

    def _quickest(self, rungs: int) -> Result:
        ladder, tried = self.ladder, list[str]()
        prompt = Prompt(None, ladder.kind.settings, self.rng, journey=self.journey)  # type: ignore[arg-type]
        for room in ROOMS:
            at = Attempt(ladder, prompt, ladder.polisher.solver, self.query(self.held, room))
            if (at := climb(MOTION[:rungs], at)).unsolved():
                break
            solved = take(at.plans, at.plans.outcome.feasible)
            tried.append(f"paths: {len(solved.outcome.cost)} led to a feasible plan")
            if len(solved.outcome.cost) > 1:
                solved = take(solved, np.unique(originals(solved.plans.states, solved.outcome.cost)))
            diagnostics: dict[str, Any] = {"finish": "polish", "warnings": [], "tried": tried}
            with suppress(ProblemError):
                return verify(ladder.problem, solved, diagnostics, ladder.config.temperature, few=True)
            tried[-1] += ", but not one that holds at every instant"
        if parted(at):
            raise NoStart("no path was found from the start to the goal: the world may part them")
        raise NoStart(
            "paths were found, but no motion along them is clear and keeps its limits: the way may be too narrow"
            + ", or the start too fast" * bool(self.journey.x0[1:].any())
        )
