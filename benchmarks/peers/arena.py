"""One task and seed: the starts that the methods share, and the time that each has."""

import itertools
from functools import cached_property

import numpy as np

from benchmarks.teams import source_of
from sbto_dist.learning.single import ProblemLearner
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.propose.guesses import draw_guesses
from sbto_dist.transcription.plans import take


def cheap_guesses(ladder, count, rng):
    """Those of a solve, before they are solved."""
    survey = ladder.survey
    return draw_guesses(survey.probe.shooting, survey.span, count, survey.width, rng)


class Arena:
    """A peer gets its starts for nothing: the clock stands still while they are drawn."""

    def __init__(self, problem, config, clock, seconds):
        self.problem, self.config, self.clock, self.seconds = problem, config, clock, seconds
        self.epochs = 0
        """A method that trains says here for how long."""

    def race(self, method):
        """Each batch of controls that `method` yields, and when. None is begun after the time is up."""
        batches = []
        for controls in method(self):
            batches.append((self.clock.seconds, controls))
            if self.late():
                break
        return batches

    def late(self):
        return self.clock.seconds >= self.seconds

    @cached_property
    def setup(self):
        with self.clock.stopped():
            return source_of(self.problem, self.config)

    def guesses(self):
        """One by one, the cheap guesses of the untrained solve."""
        ladder, rng = ladder_for(self.problem, self.config), np.random.default_rng(self.config.seed)
        while True:
            with self.clock.stopped():
                guesses = cheap_guesses(ladder, self.config.sampler.chunk_size, rng)
            yield from (take(guesses, index) for index in range(len(guesses.states)))

    def sources(self):
        """Chunks of the sampler's source, which lie on the manifold."""
        with self.clock.stopped():
            learner = ProblemLearner(ladder_for(self.problem, self.config), self.setup)
            weights = learner.first().sampler.weights
        for chunk in itertools.count():
            with self.clock.stopped():
                points = learner.draw(weights, chunk).sources
            yield points
