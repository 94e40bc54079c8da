"""Python's side of a query: the native answer for any count of samples, and again for a start that needs allowances."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sbto_dist.errors import InputError
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.plan.accuracy import COPY, without_false
from sbto_dist.plan.answering import DRAWS, Answer, Answering, Earlier, Question, answer
from sbto_dist.plan.instants import without_touching
from sbto_dist.plan.result import Result
from sbto_dist.propose.recovery import Start
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.plans import Plans, take


class Tried(NamedTuple):
    """What a query's draws led to."""

    draws: Plans
    solved: Solved
    multipliers: Any
    places: np.ndarray
    """For each sample, its row in those two."""
    allowance: Allowance | None
    continued: bool
    """Whether the warm start converged."""
    late: bool
    doubtful: bool
    """Whether nothing was solved, as the start is to be vetted first."""


class Asker(NamedTuple):
    answering: Answering
    parameters: Parameters

    def tried(self, question: Question, samples: int, seed: int) -> Tried:
        """With no allowance; and then, if that fails or the start may be past a constraint, with each in turn."""
        bridge = self.answering.proposer.bridge
        normals = bridge.normals(samples + -samples % DRAWS, rng_for(seed, Stream.DRAWS))
        tried = first = self._polished(question._replace(normals=normals), samples, None)
        if first.solved.outcome.feasible.any() or first.late:
            return first
        vetted = question._replace(normals=normals, vetted=np.True_)
        for allowance in self.start(question.query).allowances(
            lambda: np.median(first.draws.parameters, axis=0)
        ):
            tried = self._polished(vetted, samples, allowance) if allowance or first.doubtful else tried
            if tried.solved.outcome.feasible.any():
                break
        return tried

    def start(self, query: np.ndarray) -> Start:
        problem, scales = self.answering.problem.at(query), self.answering.solver.scales
        return Start(self.answering.model, problem, lambda: scales.sizes(len(problem.x0)))

    def earlier(self, result: Result | None) -> Earlier:
        none = self.answering.no_earlier
        if result is None:
            return none
        if isinstance(result, Result) and result.embedding == self.answering.problem.embedding:
            plan = [np.asarray(part[0], float) for part in result.solver_plan(result.best)]
            if [part.shape for part in plan] == [
                none.states.shape,
                none.controls.shape,
                none.parameters.shape,
            ]:
                fits = (
                    result.multipliers is not None and result.multipliers.shape[1:] == none.multipliers.shape
                )
                kept = result.multipliers[result.best] if fits else none.multipliers  # type: ignore[index]
                return Earlier._make([np.True_, *plan, np.float64(result.times[result.best, -1]), kept])
        raise InputError("warm_start must be a result of this planner")

    def _polished(self, question: Question, samples: int, allowance: Allowance | None) -> Tried:
        """The warm start is the last sample."""
        problem, parts, places, rows = self.answering.problem, [], list[int](), 0
        limits, steps, _ = allowance or Allowance.none(self.answering.model)
        for first in range(0, samples, DRAWS):
            count = min(samples - first, DRAWS)
            warm = bool(question.earlier.given) and first + count == samples
            own = question._replace(
                normals=question.normals[first : first + DRAWS],
                draws=np.array([count - warm, count]),
                earlier=question.earlier._replace(given=np.bool_(warm)),
                allowance=Allowance(limits, np.int64(steps), None),
            )
            found = answer(self.answering, self.parameters, own)
            found = found if isinstance(found.places, np.ndarray) else jax.device_get(found)
            if not found.sound:
                problem.checked(question.query)
            taken = self._rows(found, count, warm)
            used = sorted({*taken})
            places += [rows + used.index(row) for row in taken]
            rows += len(used)
            solved, multipliers = take((found.solved, found.multipliers), np.array(used))
            parts.append((take(found.draws, slice(count)), solved, multipliers))
        draws, solved, multipliers = parts[0] if len(parts) == 1 else concatenate(parts)
        flags = warm and found.solved.outcome.converged[0], found.late, found.doubtful
        solved = without_touching(problem, without_false(problem, solved), allowance)
        return Tried(draws, solved, multipliers, np.array(places), allowance, *flags)

    def _rows(self, found: Answer, count: int, warm: bool) -> list[int]:
        """For each sample. Starts that converged to one plan share a row, as a check costs as much as a solve."""
        (states, *_), outcome = found.solved
        rows, first = found.places[1 : count + 1].tolist(), dict[int, int]()
        # The draw whose place the warm start takes is solved only if all else has failed.
        if warm and (outcome.feasible[:count].any() or not outcome.feasible[count]):
            rows[-1] = 0
        costs, settled = outcome.cost.tolist(), (outcome.converged & outcome.feasible).tolist()
        near, tolerance = (
            COPY * self.answering.solver.scales.states[: states.shape[2]],
            self.answering.tolerance,
        )

        def same(one: int, other: int) -> Any:
            equal = abs(costs[one] - costs[other]) <= tolerance * abs(costs[one])
            return (
                settled[one]
                and settled[other]
                and equal
                and np.all(np.abs(states[one] - states[other]) <= near)
            )

        for row in dict.fromkeys(rows):
            first[row] = next((other for other in first.values() if same(row, other)), row)
        return [first[row] for row in rows]
