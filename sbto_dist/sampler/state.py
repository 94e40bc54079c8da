"""What both algorithms carry from one epoch to the next, and what they are told of each epoch."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from sbto_dist.sampler.networks import Parameters


class Weights(NamedTuple):
    """All that a rollout needs of the state."""

    control: Parameters
    corrector: Parameters
    source: np.ndarray
    """The log weight of each start. They stay zero unless routes are balanced."""


class Fit(NamedTuple):
    """A network in training."""

    parameters: Parameters
    optimiser: optax.ScaleByAdamState

    @classmethod
    def untrained(cls, network: Any, shapes: Any, hidden_layers: int, rng: np.random.Generator) -> "Fit":
        """LeCun's normal for the hidden layers, and zero for all else. `shapes` are those of its inputs."""
        arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
        layers = jax.eval_shape(lambda *a: network.init(jax.random.key(0), *a), *arguments)["params"]
        parameters, zeros = (
            jax.tree.map(lambda leaf: np.zeros(leaf.shape, np.float32), layers) for _ in range(2)
        )
        for layer in range(hidden_layers):
            kernel = parameters[f"hidden{layer}"]["kernel"]
            kernel += rng.standard_normal(kernel.shape, np.float32) / len(kernel) ** 0.5
        return cls(parameters, optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros))

    def saved(self) -> dict[str, Any]:
        return {"parameters": self.parameters, "optimiser": self.optimiser._asdict()}

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Fit":
        return cls(saved["parameters"], optax.ScaleByAdamState(**saved["optimiser"]))


class State(NamedTuple):
    control: Fit
    """The paper's theta."""
    corrector: Fit
    """The paper's psi."""
    source: np.ndarray

    @property
    def weights(self) -> Weights:
        return Weights(self.control.parameters, self.corrector.parameters, self.source)


class Losses(NamedTuple):
    """Means over an epoch's updates. None for a network that the epoch did not fit."""

    control: Any = None
    corrector: Any = None


class Stream(enum.IntEnum):
    """The separate uses of a seed."""

    NETWORKS = 0
    PATHS = 1
    LABELS = 2
    UPDATES = 3
    DRAWS = 4
    REFINEMENT = 5
    GUESSES = 6
    REVIEWS = 7
    EXPANSIONS = 8
    QUERIES = 9
    PARTICLES = 10
    TRIALS = 11
    MEMBERS = 12


def rng_for(seed: int, stream: Stream, epoch: int = 0, chunk: int = 0) -> np.random.Generator:
    """Randomness depends on these four numbers alone, so not on workers, devices, retries or resumes.

    It is NumPy's, because each call to JAX's generator adds about a second of compiling.
    """
    return np.random.default_rng([seed, stream, epoch, chunk])


class Epoch(NamedTuple):
    """The key and the schedules' values for one `step`."""

    seed: int
    number: int
    temperature: float
    learning_rate: float
    progress: float = 1.0
    """The share of the schedule that has passed."""
    fit_control: bool = True
    fit_corrector: bool = True

    def rng(self, stream: Stream, chunk: int) -> np.random.Generator:
        return rng_for(self.seed, stream, self.number, chunk)
