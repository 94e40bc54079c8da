"""Ours, with and without training, and the paper's Algorithm 2. All three end in the same polish."""

import itertools
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

from sbto_dist.learning import loop, trainer
from sbto_dist.learning.collector import Collector
from sbto_dist.learning.learner import Learner
from sbto_dist.learning.team import LocalTeam
from sbto_dist.propose.source import prepare
from sbto_dist.runs.config_files import configure

PAPER = {
    "overlap": False,
    "schedule_epochs": 10**6,
    "sampler.transport": "projection",
    "sampler.initial_temperature_ratio": 1.0,
    "sampler.balance": 0.0,
    "sampler.updates": 1,
    "sampler.corrector_epochs": 1,
}
"""Algorithm 2: a steady temperature and noise level, and one update for each fresh batch of paths."""


def ours(arena, **changes):
    """A whole solve of one chunk, so that its first plans come as soon as they can, and then more chunks."""
    config = replace(arena.config, samples=arena.config.sampler.chunk_size, seconds=arena.seconds, **changes)
    team = LocalTeam(arena.problem, config, None)
    # The solve's budget, like everyone's, leaves compiling out.
    time = SimpleNamespace(monotonic=lambda: arena.clock.seconds)
    with mock.patch.object(loop, "time", time), mock.patch.object(trainer, "time", time):
        result = loop.run(team, config)[0]
    arena.epochs = result.diagnostics["epochs"]
    yield result.controls
    end = team.position()
    yield from _chunks(
        Collector(arena.problem, config, end.setup, team.trainer.polisher), end.draws_with, 1, end.archive
    )


def untrained(arena):
    return ours(arena, epochs=0, search=replace(arena.config.search, rounds=0))


def paper(arena, noise, rate):
    """It has no rule for stopping, so it trains for the whole share of the time that ours may."""
    keys = {"sampler.noise": noise, "sampler.final_noise": noise, "sampler.learning_rate": rate}
    problem, config = arena.problem, configure(arena.config, PAPER | keys)
    setup = prepare(problem, config)
    collector, learner = Collector(problem, config, setup), Learner(problem, config, setup)
    while arena.clock.seconds < trainer.Position._field_defaults["training_ends"] * arena.seconds:
        weights, epoch = learner.weights(), learner.state.epoch
        learner.update(epoch, [collector.collect(weights, epoch, c) for c in range(config.sampler.chunks)])
    arena.epochs = learner.state.epoch
    yield from _chunks(collector, learner.weights(), 0)


def _chunks(collector, weights, first, archive=None):
    for chunk in itertools.count(first):
        yield collector.sample(weights, chunk, archive).solved.plans.controls
