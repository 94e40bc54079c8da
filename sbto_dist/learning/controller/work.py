"""A worker's part of an epoch: a window of a chunk's episodes, its labels, and its share of any trial."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.control.closing import Cases, ClosedLoop
from sbto_dist.control.controller import LearnedController
from sbto_dist.control.plant import Plant
from sbto_dist.control.policy import Policy
from sbto_dist.control.trials import driver_of, run_trial
from sbto_dist.lanes.compiling import hot
from sbto_dist.learning.controller.adjoints import Appraisal, geometric_mean, label
from sbto_dist.learning.controller.blend import Contrast, compared
from sbto_dist.learning.controller.critic import Wiring
from sbto_dist.learning.controller.episodes import Episodes, cases_of, continued
from sbto_dist.learning.controller.exploring import explored
from sbto_dist.learning.controller.pricing import Marks, marks_of
from sbto_dist.learning.controller.regression import Lessons
from sbto_dist.learning.controller.rollouts import Chance, Rollout
from sbto_dist.learning.controller.setup import ControlSetup
from sbto_dist.learning.controller.state import Brief
from sbto_dist.learning.controller.tuning import tuning_for

TRIAL_SUBSTEPS, TRIAL_EPISODES = 32_000, (8, 128)
"""A trial has as many episodes as take so many substeps, which is a second or two of MuJoCo, within these limits."""


class Rolled(NamedTuple):
    cases: Cases
    chances: Chance
    window: Rollout


class Readings(NamedTuple):
    """Of a chunk."""

    comparison: Contrast | None
    """None without the exact adjoint."""
    costs: Any
    """(2, examples): each step's, and what it would add if it were the last."""
    failures: Any
    dropped: Any


class Harvest(NamedTuple):
    examples: Lessons
    measures: Readings
    episodes: Episodes
    marks: Marks | None


def rolled(
    closed: ClosedLoop,
    setup: ControlSetup,
    wiring: Wiring,
    brief: Brief,
    episodes: Episodes,
    steps: int,
    rng: np.random.Generator,
) -> Rolled:
    shape, cases = (steps, len(episodes.steps)), cases_of(closed, setup, episodes)

    def normal(deviations: np.ndarray) -> np.ndarray:
        return rng.standard_normal((*shape, len(deviations)), np.float32) * deviations.astype(np.float32)

    keys = rng.integers(2**32, size=(*shape, 2), dtype=np.uint32) if closed.disturb else None
    chances = Chance(normal(brief.terms.noise), normal(closed.noise) if closed.noise.any() else None, keys)
    numbers = episodes.steps.astype(cases.low.dtype)
    arguments = np.float32(setup.usual_cost), np.float32(brief.exact_weight), cases, episodes.moment, numbers
    return Rolled(cases, *explored(wiring, brief.terms, *arguments, chances))


def harvest(
    closed: ClosedLoop,
    setup: ControlSetup,
    wiring: Wiring,
    brief: Brief,
    episodes: Episodes,
    paths: Rolled,
    rng: np.random.Generator,
) -> Harvest:
    cases, chances, window = paths
    numbers, steps = episodes.steps.astype(cases.low.dtype), len(window.means)
    arguments = brief.terms, np.float32(brief.exact_weight), cases, numbers, chances, window
    examples, measures, ended = _labelled(wiring, brief.exact, *arguments)
    if brief.imitating and setup.guides:
        along = episodes.steps + np.arange(steps)[:, None]
        advised = setup.guides.advice(episodes.places, along, cases.delay, window.moments.x)
        outputs = setup.outputs
        actions = outputs.action(np, (advised - outputs.centre) / outputs.spread).reshape(
            examples.means.shape
        )
        gaps = np.where(examples.valid[:, None], (examples.means - actions) / brief.terms.noise, 0.0)
        examples = examples._replace(adjoints=gaps.astype(np.float32))
    episodes = episodes._replace(steps=episodes.steps + steps, moment=window.last)
    return Harvest(
        examples, measures, continued(closed, setup, episodes, ended, steps, brief.guided, rng), None
    )


def trial_episodes(plant: Plant) -> int:
    return int(np.clip(TRIAL_SUBSTEPS // (plant.horizon * plant.motion.substeps), *TRIAL_EPISODES))


def tried(
    closed: ClosedLoop, setup: ControlSetup, policy: Policy, chunks: int, rng: np.random.Generator
) -> Marks:
    """One of so many chunks' share of a trial."""
    plant = closed.plant
    count = -(-trial_episodes(plant) // chunks)
    drive = driver_of(LearnedController(setup.recall, policy), closed, count)
    trial, worst = run_trial(closed, drive, closed.draw(rng, count), plant.horizon, rng)
    return marks_of(plant, setup.row_scales, trial, worst)


@partial(hot, static=2)
def _labelled(
    wiring: Wiring,
    exact: bool,
    terms: Appraisal,
    weight: Array,
    cases: Cases,
    steps: Array,
    chances: Chance,
    window: Rollout,
) -> tuple[Lessons, Readings, Any]:
    """And which episodes have failed or diverged."""
    labels = label(wiring, exact, terms, cases, steps, chances, window)
    valid, unit = labels.valid, chances.exploring / terms.noise
    # Any number may be taken from every advantage. Their mean is the critic's lag.
    advantages = (labels.advantages - labels.advantages.sum() / jnp.maximum(valid.sum(), 1)) * valid
    adjoints, comparison = advantages[..., None] * unit, None
    if exact:
        comparison = compared(labels.exact, adjoints, labels.clipped, terms.policy.inputs(labels.features))
        adjoints = weight * labels.exact + (1 - weight) * adjoints
    if tuning_for(wiring.plant).evened:
        adjoints = _evened(adjoints, advantages)
    parts = valid, labels.features, labels.means, adjoints, labels.critic_features, labels.returns
    examples = Lessons(*(part.reshape(valid.size, *part.shape[2:]).astype(jnp.float32) for part in parts))
    failed, dropped = (window.failed & valid).any(axis=0), ~valid[0]
    costs = jnp.stack([labels.costs.ravel(), labels.final_costs.ravel()])
    return examples, Readings(comparison, costs, failed.sum(), dropped.sum()), failed | dropped


def _evened(adjoints: Array, advantages: Array) -> Array:
    """Those of an episode whose advantages are larger than is typical, by their geometric mean, are cut to match."""
    squares = (advantages**2).mean(axis=0)
    typical = geometric_mean(squares, squares > 0)
    return adjoints / jnp.sqrt(1 + squares / typical)[:, None]
