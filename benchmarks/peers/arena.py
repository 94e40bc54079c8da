"""One task and seed: the starts that the methods share, and the time that each has."""

import itertools
from functools import cached_property

from sbto_dist.training.collector import Collector
from sbto_dist.training.learner import Learner
from sbto_dist.training.polisher import Polisher
from sbto_dist.training.setup import prepare
from sbto_dist.transcription.plans import take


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
            return prepare(self.problem, self.config)

    def guesses(self):
        """One by one, those of the untrained solve from its second chunk on. Its first sets the scales."""
        with self.clock.stopped():
            polisher, size = _Guesser(self.problem, self.config), self.config.sampler.chunk_size
        for chunk in itertools.count(1):
            with self.clock.stopped():
                polisher.from_guesses(chunk, size)
            yield from (take(polisher.guesses, index) for index in range(size))

    def sources(self):
        """Chunks of the sampler's source, which lie on the manifold."""
        with self.clock.stopped():
            collector = Collector(self.problem, self.config, self.setup)
            weights = Learner(self.problem, self.config, self.setup).weights()
        for chunk in itertools.count():
            with self.clock.stopped():
                points = collector.draw(weights, chunk).sources
            yield points


class _Guesser(Polisher):
    """It keeps a chunk's guesses instead of solving them."""

    def optimize(self, plans, nearby=False):
        self.guesses = plans
        return self.first_plans
