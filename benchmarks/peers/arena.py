"""One task and seed: the source that every method starts from, and the clock that each runs against."""

import itertools
import time
from dataclasses import replace

import jax
import numpy as np

from benchmarks.common import trajectories
from sbto_dist.runs.config_files import configure
from sbto_dist.training import loop
from sbto_dist.training.collector import Collector
from sbto_dist.training.learner import Learner
from sbto_dist.training.setup import build_sampler, prepare
from sbto_dist.training.team import LocalTeam

PAPER = {
    "finish": "none",
    "overlap": False,
    "schedule_epochs": 10**6,
    "sampler.transport": "projection",
    "sampler.initial_temperature_ratio": 1.0,
    "sampler.balance": 0.0,
    "sampler.updates": 1,
    "sampler.corrector_epochs": 1,
}
"""Algorithm 2: a steady temperature and noise level, and one update for each fresh batch of paths."""


class Arena:
    def __init__(self, problem, config):
        self.problem, self.config, self.setup = problem, config, prepare(problem, config)
        self._density = build_sampler(problem, config, self.setup).density

    def trajectories(self, points):
        return jax.device_get(trajectories(self._density, points))

    def ours(self):
        """The controls, the seconds in all, and the seconds after training. The first run compiles."""
        for config in (replace(self.config, epochs=1, samples=32), self.config):
            result, seconds = loop.run(LocalTeam(self.problem, config, None), config)
        return result.controls, sum(seconds.values()), seconds["sampling"]

    def paper(self, seconds, noise, rate):
        keys = {"sampler.noise": noise, "sampler.final_noise": noise, "sampler.learning_rate": rate}
        config = configure(self.config, PAPER | keys)
        collector, learner = (
            Collector(self.problem, config, self.setup),
            Learner(self.problem, config, self.setup),
        )
        for epoch in itertools.count():
            if epoch == 2:
                collector.sample(learner.weights(), 0)
                began = time.perf_counter()
            elif epoch > 2 and (trained := time.perf_counter()) > began + seconds:
                break
            weights = learner.weights()
            learner.update(
                epoch, [collector.collect(weights, epoch, c) for c in range(config.sampler.chunks)]
            )
        points = [collector.sample(learner.weights(), c).points for c in range(config.sample_chunks)]
        controls = np.concatenate([self.trajectories(chunk).controls for chunk in points])
        return controls, time.perf_counter() - began, time.perf_counter() - trained

    def restart(self, method, seconds):
        """Run `method` from one source after another. Drawing them and compiling are not counted."""
        sources, plans, spent = self._sources(method.batch), [], 0.0
        method.warm_up(next(self._sources(method.batch)))
        while spent < seconds:
            batch, began = next(sources), time.perf_counter()
            plans.append(np.asarray(method(batch, began + seconds - spent)))
            spent += time.perf_counter() - began
        return np.concatenate(plans), spent, spent

    def _sources(self, size):
        collector = Collector(self.problem, self.config, self.setup)
        weights = Learner(self.problem, self.config, self.setup).weights()
        for chunk in itertools.count():
            points = collector.draw(weights, chunk).sources
            yield from points.reshape(-1, size, points.shape[1])
