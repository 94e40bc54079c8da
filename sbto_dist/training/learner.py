"""Fits the control and the corrector to buffers."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization
from jax import Array

from sbto_dist.compiling import compiled
from sbto_dist.errors import ProblemError
from sbto_dist.problem import Problem, Target
from sbto_dist.sampler import balance, losses
from sbto_dist.sampler.adjoint import Buffer, blank_buffer
from sbto_dist.sampler.networks import Parameters, Sampler
from sbto_dist.training import schedule
from sbto_dist.training.config import Config
from sbto_dist.training.setup import Stream, Tree, build_sampler, in_float64, rng_for

ADAM = optax.scale_by_adam(b2=0.99)
REGRESSIONS = {"control": losses.adjoint_matching, "corrector": losses.corrector_matching}


class Fit(NamedTuple):
    parameters: Parameters
    optimiser: Any


class Learner:
    """The weights and optimiser states of one run. Everything in and out is NumPy."""

    @in_float64
    def __init__(
        self, subject: Problem | Target, config: Config, setup: Tree, warm: Tree | None = None
    ) -> None:
        self._config, self._setup = config, setup
        self._sampler = build_sampler(subject, config, setup)
        rng = rng_for(config.seed, Stream.NETWORKS)
        self._fits = {name: _initial_fit(self._sampler, rng) for name in REGRESSIONS}
        self._source = np.zeros(len(setup["source"]["starts"]))
        """The log weights of the starts."""
        if warm is not None:
            self._load(warm, "warm_start")
        self.epoch = 0
        """How many epochs are done."""
        self._previous = self.weights()
        self._metrics: dict[str, float] = {}

    @in_float64
    def update(self, epoch: int, chunks: Sequence[Tree]) -> dict[str, float]:
        """Learn from the buffer of `epoch`. A repeat of the latest call changes nothing."""
        if epoch == self.epoch - 1:
            return dict(self._metrics)
        if epoch != self.epoch:
            raise ValueError(f"the learner expects epoch {self.epoch}, not {epoch}")
        config = self._config
        buffer = Buffer(**jax.tree.map(lambda *parts: np.concatenate(parts), *chunks))
        metrics = _describe(buffer)
        metrics["temperature"] = schedule.temperature(config, epoch, bool(self._setup["warm"]))
        fits, rate = dict(self._fits), schedule.learning_rate(config, epoch)
        source, scores = self._source, None
        if config.sampler.balance:
            scores = balance.advantages(buffer, config.sampler.balance_heat * metrics["temperature"])
            pace = config.sampler.balance * rate / config.sampler.learning_rate
            source = balance.reweigh(source, buffer, scores, pace)
            scores = np.where(buffer.sound, scores, scores.min() - 50)
        buffer = jax.device_put(buffer._replace(origins=None, outlines=None))
        for index, (name, wanted) in enumerate(zip(REGRESSIONS, schedule.stage(config, epoch), strict=True)):
            if wanted:
                rng = rng_for(config.seed, Stream.UPDATES, epoch, index)
                fits[name], loss = self._regress(name, buffer, rate, rng, scores)
                metrics[f"{name}_loss"] = float(loss)
        self._previous, self._fits, self._source = self.weights(), fits, source
        self._metrics, self.epoch = metrics, epoch + 1
        return dict(metrics)

    def weights(self, lag: int = 0) -> Tree:
        """The networks' parameters and the starts' weights; with `lag=1`, as they were before the latest update."""
        if lag:
            return self._previous
        return jax.device_get(
            {name: fit.parameters for name, fit in self._fits.items()} | {"source": self._source}
        )

    @in_float64
    def compile(self) -> None:
        """Compile the updates ahead of the first buffer, while the workers are busy making it."""
        for name in REGRESSIONS:
            self._regress(name, blank_buffer(self._sampler), 0.0, np.random.default_rng(0))

    def state(self) -> Tree:
        return {
            "epoch": np.array(self.epoch),
            "fits": jax.device_get(serialization.to_state_dict(self._fits)),
            "source_weights": self._source,
            "previous": self._previous,
            "metrics": {name: np.array(value) for name, value in self._metrics.items()},
            "setup": self._setup,
        }

    @in_float64
    def restore(self, state: Tree) -> None:
        self._load(state, "the checkpoint")
        self.epoch, self._previous = int(state["epoch"]), state["previous"]
        self._metrics = {name: float(value) for name, value in state["metrics"].items()}

    def _regress(
        self, name: str, buffer: Buffer, rate: float, rng: np.random.Generator, scores: Any = None
    ) -> tuple[Fit, Array]:
        sampler = self._sampler
        batches = (
            losses.control_minibatches(sampler, rng, scores)
            if name == "control"
            else losses.corrector_minibatches(sampler, rng)
        )
        return _fit(REGRESSIONS[name], sampler, self._fits[name], buffer, batches, rate)

    def _load(self, state: Tree, origin: str) -> None:
        saved, self._source = state["fits"], state["source_weights"]
        if jax.tree.map(np.shape, saved) != jax.tree.map(np.shape, serialization.to_state_dict(self._fits)):
            raise ProblemError(
                f"the networks of {origin} have another shape: the problem's sizes, sampler.width and "
                "sampler.depth must be the same"
            )
        self._fits = jax.tree.map(jnp.asarray, serialization.from_state_dict(self._fits, saved))


def _describe(buffer: Buffer) -> dict[str, float]:
    costs = buffer.costs[buffer.sound]
    metrics: dict[str, Any] = {
        "dropped": float(np.sum(~buffer.sound)),
        "failed_steps": float(np.mean(~buffer.moved)),
    }
    if costs.size:
        metrics |= {"mean_cost": costs.mean(), "median_cost": np.median(costs), "best_cost": costs.min()}
    return {name: float(value) for name, value in metrics.items()}


def _initial_fit(sampler: Sampler, rng: np.random.Generator) -> Fit:
    parameters = sampler.initial_parameters(rng)
    moments = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(ADAM.init, parameters)
    )
    return jax.device_put(Fit(parameters, moments))


@partial(compiled, static_argnums=0)
def _fit(
    matching: Any, sampler: Sampler, fit: Fit, buffer: Buffer, batches: losses.Minibatch, rate: float
) -> tuple[Fit, Array]:
    def update(fit: Fit, batch: losses.Minibatch) -> tuple[Fit, Array]:
        loss, gradient = matching(sampler, fit.parameters, buffer, batch)
        # One overflow would stay in Adam's moments for good.
        gradient = jax.tree.map(lambda g: jnp.where(jnp.abs(g) < 1e15, g, 0.0), gradient)
        direction, optimiser = ADAM.update(gradient, fit.optimiser)
        return Fit(optax.apply_updates(fit.parameters, optax.tree.scale(-rate, direction)), optimiser), loss

    fit, values = jax.lax.scan(update, fit, batches)
    return fit, values.mean()
