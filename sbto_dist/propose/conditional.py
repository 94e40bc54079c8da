"""The bridge's draws for queries, as plans that the local solver can start from."""

from functools import partial

import numpy as np

from sbto_dist.config import Config
from sbto_dist.lanes.compiling import in_batches
from sbto_dist.learn.family.setup import bridge_for
from sbto_dist.propose.codec import Codec
from sbto_dist.sampler.bridge import draw
from sbto_dist.sampler.networks import Parameters
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import Plans

BATCH = 8


class Proposer:
    def __init__(self, problem: ParametricProblem, config: Config, codec: Codec) -> None:
        self._problem, self._codec, self.bridge = problem, codec, bridge_for(problem, config, codec)

    def points(self, parameters: Parameters, queries: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One for each query."""
        inputs = self._codec.conditions(queries), self.bridge.normals(len(queries), rng)
        return in_batches(partial(draw, self.bridge, parameters), inputs, BATCH)

    def plans(self, points: np.ndarray, queries: np.ndarray) -> Plans:
        return self._codec.decode(self._problem, points, queries, self._problem.instances(queries))
