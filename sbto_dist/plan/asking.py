"""A planner's rungs: the native answer for any count of samples, and again for a start that needs allowances."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sbto_dist.errors import InputError
from sbto_dist.lanes import clock
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.plan.accuracy import COPY, without_false
from sbto_dist.plan.answering import Answer, Answering, Earlier, Question, answer
from sbto_dist.plan.expansion import from_guesses
from sbto_dist.plan.instants import without_touching
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.result import Result
from sbto_dist.propose.codec import anchored
from sbto_dist.propose.conditional import DRAWS
from sbto_dist.propose.expansions import cheap_guesses
from sbto_dist.propose.proposal import Proposal
from sbto_dist.solver.local import Solved
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.lifting import instances_of
from sbto_dist.transcription.plans import Plans, take


class Inquiry(NamedTuple):
    """What these rungs pass on."""

    ladder: Ladder
    answering: Answering
    question: Question
    samples: int
    rng: np.random.Generator
    draws: Any = None
    solved: Any = None
    multipliers: Any = None
    places: Any = None
    """For each sample, its row in those two."""
    allowance: Allowance | None = None
    continued: bool = False
    """Whether the warm start converged."""
    late: bool = False
    doubtful: bool = False
    """Whether nothing was solved, as the start is to be vetted first."""

    def unsolved(self) -> bool:
        return not self.solved.outcome.feasible.any()

    def may_go_on(self) -> bool:
        return self.unsolved() and not self.late


def drawn(at: Inquiry, allowance: Allowance | None = None) -> Inquiry:
    """The warm start is the last sample."""
    answering, question, parts, places, rows = at.answering, at.question, [], list[int](), 0
    limits, steps, _ = allowance or Allowance.none(answering.model)
    samples = int(min(at.samples, answering.sampler.most + question.earlier.given))
    for first in range(0, samples, DRAWS):
        count = min(samples - first, DRAWS)
        warm = bool(question.earlier.given) and first + count == samples
        own = question._replace(
            normals=question.normals[first : first + DRAWS],
            draws=np.array([count - warm, count]),
            earlier=question.earlier._replace(given=np.bool_(warm)),
            allowance=Allowance(limits, np.int64(steps), None),
        )
        found = answer(answering, answering.parameters, own)
        found = found if isinstance(found.places, np.ndarray) else jax.device_get(found)
        if not found.sound:
            answering.problem.checked(question.query)
        taken = _rows(answering, found, count, warm)
        used = sorted({*taken})
        places += [rows + used.index(row) for row in taken]
        rows += len(used)
        parts.append(
            (take(found.draws, slice(count)), *take((found.solved, found.multipliers), np.array(used)))
        )
    draws, solved, multipliers = parts[0] if len(parts) == 1 else concatenate(parts)
    flags = warm and found.solved.outcome.converged[0], found.late, found.doubtful
    solved = without_touching(answering.problem, without_false(answering.problem, solved), allowance)
    return Inquiry._make([*at[:5], draws, solved, multipliers, np.array(places), allowance, *flags])


def eased(at: Inquiry) -> Inquiry:
    """With each allowance in turn, as the start may be past a constraint."""
    vetted = at._replace(question=at.question._replace(vetted=np.True_))
    for allowance in at.ladder.at(at.question.query).start.allowances(
        lambda: np.median(vetted.draws.parameters, axis=0)
    ):
        at = drawn(vetted, allowance) if allowance or vetted.doubtful else at
        if not at.unsolved():
            break
    return at


def guessed(surveyed: Ladder, pool: Plans | None, at: Inquiry) -> Inquiry:
    """Cheap guesses, for the samples that the draws have left. From a start that needs an allowance they are copies.

    Guesses take longer to draw than to solve, so if queries differ only in their start, a `pool` is bent to it.
    """
    if not (count := at.samples - len(at.places)) or at.allowance or at.late:
        return at._replace(places=np.resize(at.places, at.samples))
    query, pooled = at.question.query, len(pool.states) if pool else 0
    attempt = surveyed.attempt(at.rng, None if count <= pooled else query)._replace(query=query)
    if count <= pooled:
        # They come in mirrored pairs.
        some: Any = take(pool, (2 * at.rng.integers(pooled) + np.arange(count)) % pooled)
        guesses = Proposal(anchored(some, query, instances_of(surveyed.problem, query[None])))
    else:
        guesses = cheap_guesses(count, attempt.prompt)
    if not (at.unsolved() or surveyed.polisher.smooth):
        # The last check flags what the integrator has made up, and nothing here depends on it.
        attempt = attempt._replace(exactly=lambda solved: solved)
    tried = attempt.solving(guesses, partial(from_guesses, deadline=at.question.deadline))
    solved = concatenate([at.solved, tried.plans])
    rows = _first_copies(
        at.answering, solved, [*at.places, *range(len(at.multipliers), len(solved.outcome.cost))]
    )
    used, places = np.unique(rows, return_inverse=True)
    multipliers = np.pad(at.multipliers, ((0, count), (0, 0)))[used]
    solved = without_touching(at.answering.problem, take(solved, used), None)
    late = at.question.deadline < clock.now()
    return at._replace(solved=solved, multipliers=multipliers, places=places, late=late)


def earlier_of(answering: Answering, result: Result | None) -> Earlier:
    none = answering.no_earlier
    if result is None:
        return none
    if isinstance(result, Result) and result.embedding == answering.problem.embedding:
        plan = [np.asarray(part[0], float) for part in result.solver_plan(result.best)]
        if [*map(np.shape, plan)] == [*map(np.shape, (none.states, none.controls, none.parameters))]:
            given = none.multipliers if result.multipliers is None else result.multipliers[result.best]
            kept = given if given.shape == none.multipliers.shape else none.multipliers
            return Earlier._make([np.True_, *plan, np.float64(result.times[result.best, -1]), kept])
    raise InputError("warm_start must be a result of this planner")


def _rows(answering: Answering, found: Answer, count: int, warm: bool) -> list[int]:
    """For each sample."""
    rows, outcome = found.places[1 : count + 1].tolist(), found.solved.outcome
    # The draw whose place the warm start takes is solved only if all else has failed.
    if warm and (outcome.feasible[:count].any() or not outcome.feasible[count]):
        rows[-1] = 0
    return _first_copies(answering, found.solved, rows)


def _first_copies(answering: Answering, solved: Solved, rows: list[int]) -> list[int]:
    """Starts that converged to one plan share a row, as a check costs as much as a solve."""
    (states, *_), outcome = solved
    first: dict[int, int] = {}
    costs, settled = outcome.cost.tolist(), (outcome.converged & outcome.feasible).tolist()
    near = COPY * answering.solver.scales.states[: states.shape[2]]

    def same(one: int, other: int) -> Any:
        equal = abs(costs[one] - costs[other]) <= answering.tolerance * abs(costs[one])
        return (
            settled[one] and settled[other] and equal and np.all(np.abs(states[one] - states[other]) <= near)
        )

    for row in dict.fromkeys(rows):
        first[row] = next((other for other in dict.fromkeys(first.values()) if same(row, other)), row)
    return [first[row] for row in rows]
