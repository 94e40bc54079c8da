"""`Arm.plan`: the rungs of an arm's problem on its compiled family, with as many joints held still as can be."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.errors import NoStart, ProblemError
from sbto_dist.plan.kinds import MOTION
from sbto_dist.plan.ladder import Attempt, Ladder, climb
from sbto_dist.plan.motions import parted
from sbto_dist.plan.result import Result
from sbto_dist.plan.routes import originals
from sbto_dist.plan.verify import verify
from sbto_dist.propose.journeys import Journey
from sbto_dist.propose.proposal import Prompt
from sbto_dist.transcription.plans import take

ROOMS = (1.0, 2.0, 4.0, 8.0)
"""The usual room is only an estimate, so there is more after plans that all touched between their points."""
BRIEF, BRIEF_NODES = 3, 4000
"""The rungs that are tried with a joint held that need not be, and the size that their trees may reach."""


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
            solved = take(solved, np.unique(originals(solved.plans.states, solved.outcome.cost)))
            diagnostics: dict[str, Any] = {"finish": "polish", "warnings": [], "tried": tried}
            with suppress(ProblemError):
                return verify(ladder.problem, solved, diagnostics, ladder.config.temperature, few=True)
            tried[-1] += ", but not one that is clear at every instant"
        if parted(at):
            raise NoStart("no path was found from the start to the goal: the world may part them")
        raise NoStart("paths were found, but no motion along them is clear: the way may be too narrow")
