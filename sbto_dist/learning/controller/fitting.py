"""An epoch's change to both networks: new scales, the rates of this moment, and one pass over the examples."""

from typing import Any

import jax
import numpy as np

from sbto_dist.config import ControlConfig
from sbto_dist.control.policy import Policy
from sbto_dist.lanes.compiling import concatenate, hot
from sbto_dist.learning.controller import scales, tuning
from sbto_dist.learning.controller.critic import Critic
from sbto_dist.learning.controller.heats import Entrant, Trainees
from sbto_dist.learning.controller.optimiser import Trainee, realigned
from sbto_dist.learning.controller.regression import Lessons, Rates, fit
from sbto_dist.learning.controller.state import ControlState
from sbto_dist.transcription.plans import take

SAMPLED = 512
"""Of an epoch's examples, for the scales."""
INPUT_RATE, RETURN_RATE = 0.003, 0.1
"""By which the scales follow an epoch. Those of the inputs come to rest, as moving them moves the controller."""
QUIET = 4.0
"""What is remembered enters so many times more weakly than what is seen. Else its noise slows the learning."""
REACH = {"score": 8.0, "exact": 2.0}
"""How far a target is from its action, in deviations of the noise. Most of the score's cancels in the mean."""
MOST_MOVED = 0.2
"""An epoch should move the actions by no more than this mean square, in deviations of the noise. That falls with the
learning rate, or else the caution would undo its fall."""
BOLDER, MORE_CAUTIOUS, LEAST_CAUTION = 1.03, 0.9, 1e-3
REALIGNED = 8
"""The epochs between new axes for the optimiser, which cost about as much as an epoch's updates."""
AVERAGE_RATE = 0.05
"""By which the weights that go on trial follow those that are trained."""


def fitted(
    state: ControlState,
    examples: list[Lessons],
    config: ControlConfig,
    rng: np.random.Generator,
    haste: float = 1.0,
) -> tuple[Entrant, dict[str, Any]]:
    """And the metrics. `haste` multiplies the learning rate."""
    used, latest, networks = state.next.brief, state.latest.brief, state.networks
    if state.epoch < state.heats.began:
        return Entrant(networks, latest.terms.policy, latest.terms.critic), {}
    age, left = state.heats.age(state.epoch), max(1 - state.heats.stage(state.epoch, latest.progress), 0.0)
    policy, critic = _rescaled(state, examples, age, left, rng)
    critic_fit = networks.critic._replace(layers=critic.layers)
    valid = np.concatenate([each.valid for each in examples])
    batch = min(config.batch_size, len(valid))
    minibatches = (
        rng.permutation(len(valid))[: len(valid) // batch * batch].reshape(-1, batch).astype(np.int32)
    )

    squares = sum(float(np.vdot(each.adjoints, each.adjoints)) for each in examples)
    size = np.sqrt(squares / max(valid.sum(), 1) / state.setup.recall.controls) or 1.0
    decay = tuning.LAST_RATE + (1 - tuning.LAST_RATE) * left
    share = networks.caution * decay
    reach = REACH["exact" if used.exact_weight > 0.5 else "score"] / size
    if used.imitating:
        share = reach = 1.0
    rates = haste * config.learning_rate * np.array([share, max(left, tuning.LAST_CRITIC_RATE)])
    arguments = policy, used.terms.noise, (critic.inputs, critic.outputs), examples, minibatches
    fits = networks.control, critic_fit
    if age % REALIGNED == 1:
        fits = _realigned(fits)
    fits, (moved, loss) = fit(fits, *arguments, Rates(*np.array([*rates, reach], np.float32)))

    rate, layers = max(1 / (age + 1), AVERAGE_RATE), fits[0].layers
    average = jax.tree.map(lambda old, new: old + rate * (new - old), networks.average, layers)
    factor = 1.0 if used.imitating else BOLDER if moved < MOST_MOVED * decay else MORE_CAUTIOUS
    networks = Trainees(
        fits[0], fits[1], average, float(np.clip(networks.caution * factor, LEAST_CAUTION, 1.0))
    )
    metrics = {"moved": moved, "caution": networks.caution, "critic_loss": loss}
    return Entrant(networks, policy._replace(layers=layers), critic._replace(layers=fits[1].layers)), metrics


@hot
def _realigned(fits: tuple[Trainee, Trainee]) -> tuple[Trainee, Trainee]:
    return realigned(fits[0]), realigned(fits[1])


def _rescaled(
    state: ControlState, examples: list[Lessons], age: int, left: float, rng: np.random.Generator
) -> tuple[Policy, Critic]:
    brief, first_rate = state.latest.brief, 1 / (age + 1)
    policy, critic = brief.terms.policy, brief.terms.critic
    count = -(-SAMPLED // len(examples))
    some = concatenate([take(each, rng.integers(len(each.valid), size=count)) for each in examples])
    some, rate = take(some, some.valid > 0), max(first_rate, INPUT_RATE * left)
    quiet = np.where(np.arange(some.features.shape[1]) < state.setup.recall.present, 1.0, QUIET)
    outputs = scales.tracked(critic.outputs, some.returns, max(first_rate, RETURN_RATE))
    layers = scales.rescaled(critic.layers, critic.outputs, outputs) if age else critic.layers
    critic = Critic(layers, scales.followed(critic.inputs, some.critic_features, rate), outputs)
    return policy._replace(inputs=scales.followed(policy.inputs, some.features, rate, quiet)), critic
