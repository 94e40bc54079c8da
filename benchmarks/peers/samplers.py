"""Ours, with and without training, and the paper's Algorithm 2. All three end in the same polish."""

import itertools
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

from benchmarks.teams import source_of
from sbto_dist.learning.loop import Staff
from sbto_dist.learning.run import complete
from sbto_dist.learning.single import ProblemLearner
from sbto_dist.learning.state import TrainingState
from sbto_dist.learning.team import Team
from sbto_dist.plan import executor
from sbto_dist.plan.course import Course
from sbto_dist.plan.finish import Finisher
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.plan.ladder import Ladder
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
    # The solve's budget, like everyone's, leaves compiling out.
    time = SimpleNamespace(monotonic=lambda: arena.clock.seconds)
    with (
        mock.patch.object(executor, "time", time),
        mock.patch.object(Course, "samples", autospec=True, side_effect=Course.samples) as last_rung,
    ):
        result = complete(arena.problem, config, Staff(Team()))
    arena.epochs = result.diagnostics["epochs"]
    yield result.controls
    course, archive, setup, weights, earned, _ = last_rung.call_args.args
    yield from _chunks(Finisher(course.ladder, setup), weights if earned or not archive else None, 1, archive)


def untrained(arena):
    return ours(arena, epochs=0, search=replace(arena.config.search, rounds=0))


def paper(arena, noise, rate):
    """It has no rule for stopping, so it trains for the whole share of the time that ours may."""
    keys = {"sampler.noise": noise, "sampler.final_noise": noise, "sampler.learning_rate": rate}
    problem, config = arena.problem, configure(arena.config, PAPER | keys)
    learner = ProblemLearner(ladder_for(problem, config), source_of(problem, config))
    state = TrainingState(learner.first())
    # Our learner also polishes a few paths of each buffer for its archive, which is no part of the algorithm.
    with mock.patch.object(Ladder, "keeps_archive", False):
        while arena.clock.seconds < executor.Budget.IMPROVING * arena.seconds:
            weights, tasks = learner.tasks(state, stale=False)
            buffer = Team().map(learner.diffuse, (state.epoch, weights), tasks, learner.label)
            state = learner.update(state, buffer)[0]
    arena.epochs = state.epoch
    yield from _chunks(learner, state.learned.sampler.weights, 0)


def _chunks(finisher, weights, first, archive=None):
    for chunk in itertools.count(first):
        if weights:
            yield finisher.finish(weights, chunk, finisher.draw(weights, chunk)).solved.plans.controls
        else:
            yield finisher.untrained(archive, chunk).plans.controls
