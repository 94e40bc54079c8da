"""Bending guesses so that they end on the terminal constraints, and so that each phase ends on its own."""

from collections.abc import Callable

import numpy as np

from sbto_dist.solver.scaling import probe, typical
from sbto_dist.solver.shooting import Shooting, StageKind
from sbto_dist.transcription.plans import Plans

GOAL_STEPS = 12

Linear = tuple[np.ndarray, np.ndarray]
"""Rows (points, rows), and their slopes by the scaled states."""


def bends(shooting: Shooting, plans: Plans, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is to be added to the plans' states, and which states the constraints read.

    A state's shift goes straight from one end where it is read to the next. Inequalities count only with phases.
    """
    model, embedding = shooting.model, shooting.problem.embedding
    strict = np.logical_not(shooting.stage("end").layout.equality)
    knots = np.array([model.horizon])
    shifts, read = _at(shooting, "end", plans, knots, (~strict | bool(embedding))[None], scale)
    if embedding and len(switches := embedding.switches[1:]):
        only = [block.steps is not None and {*block.steps} <= {*switches} for block in model.path]
        wanted = np.repeat(
            model.active()[switches] & np.array(only, bool), [b.size for b in model.path], axis=1
        )
        more, also = _at(shooting, "step", plans, switches, wanted, scale)
        knots, shifts, read = np.append(switches, knots), np.hstack([more, shifts]), np.vstack([also, read])
    bent, steps = np.zeros(plans.states.shape), np.arange(model.horizon + 1)
    for state in np.flatnonzero(read.any(axis=0)):
        places = np.append(int(bool(embedding)), knots[read[:, state]])
        hats = np.array([np.interp(steps, places, unit) for unit in np.eye(len(places))[1:]])
        bent[:, :, state] = shifts[:, read[:, state], state] @ hats
    return bent, read.sum(axis=0) > 0


def _at(
    shooting: Shooting,
    kind: StageKind,
    plans: Plans,
    steps: np.ndarray,
    wanted: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The shifts (plans, steps, states) onto the `wanted` rows (steps, rows), and the states that each step's read."""
    count, n = len(plans.states), len(scale)
    if not wanted.any():
        return np.zeros((count, len(steps), n)), np.zeros((len(steps), n), bool)
    controls = plans.controls[:, steps - 1]
    there = plans._replace(states=plans.states[:, np.append(0, steps)], controls=controls)
    points = shooting.states(there, 0.0)[:, 1:]
    used, read = wanted.any(axis=0), np.zeros((len(steps), n), bool)
    wanted, equality = wanted[:, used], np.array(shooting.stage(kind).layout.equality)[used]
    given = (controls, plans.queries, steps) if kind == "step" else (controls[:, :, :0], plans.queries)

    def linearized(shift: np.ndarray) -> Linear:
        moved = points + np.pad(shift.reshape(count, -1, n), ((0, 0), (0, 0), (0, points.shape[2] - n)))
        rows, slopes, _ = probe(shooting, kind, moved, *given)
        rows, slopes = rows[:, :, used], np.nan_to_num(slopes[:, :, used, :n] * scale, posinf=0, neginf=0)
        read[:] |= np.any((slopes != 0) & wanted[:, :, None], axis=(0, 2))
        missed = wanted & (equality | ~(rows < 0))
        return np.concatenate(np.where(missed, rows, 0.0)), np.concatenate(slopes * missed[..., None])

    return _onto(linearized, count * len(steps), scale).reshape(count, -1, n), read


def _onto(linearized: Callable[[np.ndarray], Linear], count: int, scale: np.ndarray) -> np.ndarray:
    """What takes each of some points to where its rows are zero, by Gauss-Newton steps."""
    rows, slopes = linearized(shift := np.zeros((count, len(scale))))
    unit = typical(np.linalg.norm(slopes, axis=2))
    first, radius = np.linalg.norm(rows / unit, axis=1), np.full(count, 0.5)
    for turn in range(GOAL_STEPS):
        miss = np.linalg.norm(rows / unit, axis=1)
        if not np.any(miss > 1e-3 * first):
            break
        inverse = np.linalg.pinv(slopes / unit[:, None], 1e-9)
        step = -(inverse @ np.nan_to_num(rows / unit)[:, :, None])[:, :, 0]
        if turn:
            step *= np.minimum(1, radius / (np.linalg.norm(step, axis=1) + 1e-300))[:, None]
        new_rows, new_slopes = linearized(shift + step * scale)
        # The first step has no limit, and is kept only if the rows prove linear.
        better = np.linalg.norm(new_rows / unit, axis=1) < miss * (1.0 if turn else 1e-6)
        shift[better] += (step * scale)[better]
        rows[better], slopes[better] = new_rows[better], new_slopes[better]
        radius *= np.where(better, 2.0, 0.5) if turn else 1
    return shift
