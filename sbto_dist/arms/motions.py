"""From an arm's ends to its plans: paths from two trees, and the solver on those, until a motion will do."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.errors import NoStart, ProblemError
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Result
from sbto_dist.plan.routes import originals
from sbto_dist.plan.verify import verify
from sbto_dist.propose.two_trees import Space, connect, splines
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import SolverOptions
from sbto_dist.transcription.plans import Plans, take

SHORTEST = 0.02
"""Of the motions, in seconds."""
PATHS = 4
"""That are solved at once."""
FIRST = SolverOptions(
    gap=0.4, push=0.05, regularisation=0.03, penalty=3.0, tolerance=2e-3, iterations=60, patience=20
)
PATIENT = FIRST._replace(gap=0.1, push=1e-3, regularisation=10.0, penalty=100.0, iterations=200, patience=100)
ATTEMPTS = (FIRST, PATIENT) * 4
"""Each has new paths. Short first steps keep a path on its side of a thin obstacle."""
MORE_ROOM = 2.0
"""After an attempt whose plans all touched between their points, where the usual room is only an estimate."""
AS_QUICK = 1.01
"""A motion within this factor of the time with no obstacles leaves nothing to look for."""
BRIEF, BRIEF_EFFORT = 3, 0.1
"""The attempts with a joint held that need not be, and the share of their usual size that their trees may reach."""


class Journey(NamedTuple):
    space: Space
    acceleration: np.ndarray
    start: np.ndarray
    goals: np.ndarray
    """Angles, the quickest to reach first."""
    query: Callable[[np.ndarray, float], np.ndarray]
    """Of the polisher's family, from `held` and the room that is to be kept."""
    held: np.ndarray
    """Which joints stay still."""

    def holding(self, joints: np.ndarray) -> "Journey":
        return self._replace(space=self.space.holding(joints, self.start), held=self.held | joints)

    def least_time(self) -> float:
        """With no obstacles."""
        way, speed = np.abs(self.goals - self.start), self.space.speeds
        top = np.minimum(speed, np.sqrt(way * self.acceleration)) + 1e-300
        return float((way / top + top / self.acceleration).max(axis=1).min())


def stillest(polisher: Polisher, journey: Journey, idle: np.ndarray, rng: np.random.Generator) -> Result:
    """The quickest motions in which the `idle` joints stay still. If none is found, as many stay as can."""
    if not (idle := idle & ~journey.held).any():
        return _quickest(polisher, journey, _paths(journey, rng))

    def briefly(journey: Journey, *known: np.ndarray) -> Result:
        lines = [[np.where(journey.held, journey.start, path)] for path in known]
        return _quickest(polisher, journey, islice(chain(lines, _paths(journey, rng, BRIEF_EFFORT)), BRIEF))

    with suppress(NoStart):
        return briefly(journey.holding(idle))
    result = _quickest(polisher, journey, _paths(journey, rng))
    for joint in np.eye(len(idle), dtype=bool)[idle][::-1]:
        with suppress(NoStart):
            result = briefly(journey.holding(joint), result.states[result.best, :, : len(idle)])
            journey = journey.holding(joint)
    return result


def _quickest(polisher: Polisher, journey: Journey, attempts: Iterator[list[np.ndarray]]) -> Result:
    """The `polisher` is of the family that the journey is a query of."""
    tried, solver, enough = list[str](), polisher.solver, AS_QUICK * journey.least_time()
    room = 1.0
    for options, paths in zip(ATTEMPTS, attempts, strict=False):
        guesses = _timed(polisher, journey, paths).posed(journey.query(journey.held, room))
        solved = solver.run(guesses, options._replace(enough=enough))
        done = solved.outcome.converged & solved.outcome.feasible
        solved = take(solved, done) if done.any() else solver.tightened(solved, options)
        tried.append(f"paths: {solved.outcome.feasible.sum()} of {len(paths)} led to a feasible plan")
        if solved.outcome.feasible.any():
            diagnostics: dict[str, Any] = {"finish": "polish", "warnings": [], "tried": tried}
            try:
                return verify(
                    polisher.problem, _distinct(solved), diagnostics, polisher.config.temperature, few=True
                )
            except ProblemError:
                tried[-1] += ", but not one that is clear at every instant"
                room *= MORE_ROOM
    raise NoStart("paths were found, but no motion along them is clear: the way may be too narrow")


def _paths(journey: Journey, rng: np.random.Generator, effort: float = 1.0) -> Iterator[list[np.ndarray]]:
    """For one attempt after another."""
    space, _, start, goals, *_ = journey
    lines = np.stack([np.broadcast_to(start, goals.shape), goals], axis=1)
    clear = space.reached(lines[:, 0], goals) == 1
    # A straight line that is only a little in the way leads to the quickest motion of all.
    paths = [*lines[clear]] or [lines[0]]
    yield paths if clear[0] else paths + connect(space, start, goals, PATHS - len(paths), rng, effort)
    while paths := connect(space, start, goals, PATHS, rng, effort):
        yield paths
    raise NoStart("no path was found from the start to the goal: the world may part them")


def _timed(polisher: Polisher, journey: Journey, paths: list[np.ndarray]) -> Plans:
    steps, longest = polisher.problem.horizon, polisher.solver.shooting.bounds("opening")[1]
    shapes = splines(journey.space, paths, steps)
    durations = steps * shapes.least_step(journey.space.speeds, journey.acceleration)
    durations = np.clip(durations, 2 * SHORTEST, longest)
    return Plans(*shapes.at_pace(durations / steps), durations[:, None])


def _distinct(solved: Solved) -> Solved:
    solved = take(solved, solved.outcome.feasible)
    return take(solved, np.unique(originals(solved.plans.states, solved.outcome.cost)))
