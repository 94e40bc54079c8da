"""What is measured once of a loop, before training: its scales, what it hides, and the search's plans."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.config import Config
from sbto_dist.control.closing import Cases, ClosedLoop
from sbto_dist.control.fleet import observed, require_sound_start, true_step
from sbto_dist.control.motion import Held
from sbto_dist.control.policy import ControlRange, Recall
from sbto_dist.control.trials import run_trial
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.controller.critic import Prices, Wiring
from sbto_dist.learning.controller.guides import Guides, guides_for
from sbto_dist.physics.dynamics import MujocoDynamics
from sbto_dist.problem.integrators import Integrator
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.continuous import integrator_of
from sbto_dist.transcription.plans import take

POOL, LEAST_POOL = 1024, 256
"""The queries that training draws its episodes from. A user's `draw` may take longer than an episode does, so a run
that is already late does with the second number."""
CHECKED, WANDERS, WANDER_STEPS = 64, 32, 40
"""The starts that are checked; the episodes under random controls that give the scales; and their steps."""
PROBED, NUDGE = 12, 1e-6
"""The states at which a step is differentiated, and the width of the differences."""
UNEXPLAINED = 1e-3
"""An entry is hidden if the observation leaves this share of its effect unexplained."""
PLAN_SPREADS = 3.0
"""Where plans keep well within the bounds, a control's scale is so many of their deviations."""


class ControlSetup(NamedTuple):
    pool: Cases
    guides: Guides | None
    outputs: ControlRange
    recall: Recall
    memories: np.ndarray | None
    """What the controller would hold before each step of each plan."""
    hidden: np.ndarray
    """Whether the critic is shown each entry of the state and the parameters."""
    row_scales: np.ndarray
    strict: np.ndarray
    """Whether each constraint is an inequality."""
    prices: Prices
    """The first."""
    usual_cost: float
    rough: bool
    has_adjoint: bool
    integrator: Integrator | None


@in_float64
def measured(
    closed: ClosedLoop, config: Config, late: Callable[[], bool], warn: Callable[[str], Any]
) -> ControlSetup:
    rng = rng_for(config.seed, Stream.QUERIES)
    pool = closed.draw(rng, POOL, lambda count: count >= LEAST_POOL and late())
    require_sound_start(closed, take(pool, slice(CHECKED)))
    closed, guides = guides_for(closed, pool, config, late, warn)
    plant, outputs = closed.plant, _control_range(closed, pool, guides)
    cases, x, u = _wandered(closed, pool, guides, outputs, rng)
    held, keys = Held(u, np.zeros(len(u)), cases.parameters, u[:, :0]), np.zeros((len(u), 2), np.uint32)
    charge = true_step(closed, x, held, u, keys)[1]
    probed = rng.permutation(len(x))[:PROBED]
    hidden = _hidden(closed, x[probed], take(held, probed))
    most_delay = closed.loop.delay[1]
    remembers = (
        hidden.any() or closed.noise.any() or most_delay or plant.smoothness_cost or any(plant.smoothing)
    )
    horizon = 0 if plant.endless else plant.horizon
    recall = Recall(closed.observe.size, u.shape[1], (most_delay + 1) * bool(remembers), horizon)
    row_scales = np.nan_to_num(np.nanstd(charge.rows, axis=0))
    row_scales = np.where(row_scales > 1e-9 * np.abs(charge.rows).max(axis=0), row_scales, 1.0)
    unit = np.nanstd(charge.running + charge.terminal / plant.horizon) or 1.0
    steps = [len(block.steps or ()) or plant.horizon for block in plant.path] + [1] * len(plant.terminal)
    prices = Prices(0.0, 0.0, unit * plant.horizon / np.array(steps, float))
    strict = np.array([block.strict for block in plant.blocks], bool)
    integrator = integrator_of(closed.problem)
    memories = guides and _memories(closed, pool, guides, recall, outputs)
    facts = float(np.nanmean(charge.running)), plant.motion.rough, plant.motion.has_adjoint, integrator
    return ControlSetup(pool, guides, outputs, recall, memories, hidden, row_scales, strict, prices, *facts)


def wiring_of(closed: ClosedLoop, setup: ControlSetup) -> Wiring:
    free_bodies = []
    if isinstance(closed.dynamics, MujocoDynamics):
        model = closed.dynamics.step.model
        for joint in np.flatnonzero(model.jnt_type == 0):
            if setup.hidden[velocity := int(model.nq + model.jnt_dofadr[joint])]:
                free_bodies.append((int(model.jnt_qposadr[joint]) + 3, velocity))
    return Wiring(
        closed.plant, setup.recall, tuple(np.flatnonzero(setup.hidden).tolist()), tuple(free_bodies)
    )


def _control_range(closed: ClosedLoop, pool: Cases, guides: Guides | None) -> ControlRange:
    """Where the bounds depend on the query, the controller has the widest, and the plant clips what it gives."""
    problem, low, high = closed.problem, pool.low.min(axis=0), pool.high.max(axis=0)
    with np.errstate(invalid="ignore"):
        bounded, middle, half = np.isfinite(high - low), (low + high) / 2, (high - low) / 2
    guess = 0.0 if problem.initial_controls is None else problem.initial_controls.mean(axis=0)
    centre = np.where(bounded, middle, np.clip(guess, low, high))
    spread = np.where(bounded, half, 1.0 if problem.prior_std is None else problem.prior_std)
    if guides:
        used = guides.controls.reshape(-1, len(low))
        planned = np.maximum(PLAN_SPREADS * used.std(axis=0), np.abs(used - used.mean(axis=0)).max(axis=0))
        narrower = (planned > 1e-6 * spread) & (~bounded | (planned < half / 2))
        centre, spread = np.where(narrower, used.mean(axis=0), centre), np.where(narrower, planned, spread)
    return ControlRange(centre, np.where(spread > 0, spread, 1.0), low, high)


def _memories(
    closed: ClosedLoop, pool: Cases, guides: Guides, recall: Recall, outputs: ControlRange
) -> np.ndarray:
    count, horizon, _ = guides.controls.shape
    memories, parameters = np.zeros((count, horizon, recall.size)), pool.parameters[guides.places]
    for t in range(horizon - 1):
        seen = observed(closed.plant, guides.states[:, t], parameters)
        actions = (guides.controls[:, t] - outputs.centre) / outputs.spread
        memories[:, t + 1] = recall.remember(np, memories[:, t], seen, actions)
    return memories.astype(np.float32)


def _wandered(
    closed: ClosedLoop, pool: Cases, guides: Guides | None, outputs: ControlRange, rng: np.random.Generator
) -> tuple[Cases, np.ndarray, np.ndarray]:
    """States, each with its case and a control: along the plans if there are any, or else under random controls."""

    def controls(episodes: np.ndarray, *_: Any) -> np.ndarray:
        return outputs.control(np, 0.5 * rng.standard_normal((len(episodes), len(outputs.low))))

    if guides:
        states, cases = guides.states, take(pool, guides.places)
    else:
        cases = take(pool, slice(WANDERS))
        states = run_trial(closed, controls, cases, min(WANDER_STEPS, closed.problem.horizon), rng)[0].states
    episodes, steps = np.nonzero(np.isfinite(states).all(axis=2))
    kept = rng.permutation(len(steps))[: WANDERS * 8]
    return take(cases, episodes[kept]), states[episodes[kept], steps[kept]], controls(kept)


def _hidden(closed: ClosedLoop, x: np.ndarray, held: Held) -> np.ndarray:
    """None of the entries, if the observation tells all that bears on the next one and on the cost. Else all those
    that have any effect, other than on themselves: so not the place of a robot on a plain floor."""
    n, size = x.shape[1], x.shape[1] + held.parameters.shape[1]
    points = np.hstack([x, held.parameters])
    widths = NUDGE * np.maximum(np.abs(points).mean(axis=0), 0.1)
    probes = np.concatenate(points[:, None] + np.vstack([np.zeros(size), np.diag(widths)]))
    held = take(held, np.arange(len(x)).repeat(size + 1))._replace(parameters=probes[:, n:])
    keys = np.zeros((len(probes), 2), np.uint32)
    reached, charge, _ = true_step(closed, probes[:, :n], held, held.control, keys)
    now, then = (observed(closed.plant, states, probes[:, n:]) for states in (probes[:, :n], reached))
    effects = np.column_stack([then, charge.running, charge.terminal, charge.rows])

    def slopes(values: np.ndarray) -> np.ndarray:
        """(states, entries, values), with each value's largest at one."""
        values = values.reshape(len(x), size + 1, -1)
        changes = np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0.0, neginf=0.0)
        return changes / np.maximum(np.abs(changes).max(axis=(0, 1)), NUDGE * UNEXPLAINED)

    seen, matters = slopes(now), slopes(effects)
    unexplained = matters - seen @ (np.linalg.pinv(seen, rtol=1e-6) @ matters)
    if np.abs(unexplained).max() < UNEXPLAINED:
        return np.zeros(size, bool)
    return np.abs(np.dstack([matters, slopes(reached - probes[:, :n])])).max(axis=(0, 2)) > UNEXPLAINED / 10
