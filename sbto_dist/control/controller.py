"""What drives a plant: a function from observations to controls, with a memory."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sbto_dist.control.fleet import Driver
from sbto_dist.control.policy import Policy, Recall, act
from sbto_dist.errors import InputError
from sbto_dist.files import Location

COMPARED = 50
"""The steps over which an export is compared with Python."""


class Controller:
    """A feedback law. `learn`, `Result.controller` and `Planner.controller` each give one.

    Attributes:
        observation_dim, control_dim: The sizes of what it takes and gives.
        memory_dim: The numbers that it keeps from one step to the next.
    """

    observation_dim: int
    control_dim: int
    memory_dim: int
    _in_onnx = False

    def start(self) -> Callable[[Any], np.ndarray]:
        """A function from an observation to a control within its bounds, to be called once a step.

        It runs in NumPy, has its own memory of the past, and no randomness. Start another for each episode.
        """
        drive, only = self._driver(1), np.zeros(1, int)

        def step(observation: Any) -> np.ndarray:
            return drive(only, self._checked(observation)[None])[0]

        return step

    def export(self, folder: Location, cpu: str = "native") -> Any:
        """Write `sbto_controller.h`, `sbto_controller.o` and an example for C, and for a learned one `controller.onnx`.

        They hold the scales and the memory, and are compared with Python first. The result prints what was found.

        Args:
            cpu: "native", "x86-64", "avx2" or "aarch64".
        """
        from sbto_dist.export.controller import write_controller
        from sbto_dist.export.law import Feedback

        law = Feedback(self._step, self.memory_dim, self.observation_dim, self.control_dim, self._in_onnx)
        return write_controller(law, folder, cpu, self._usual(np.random.default_rng(0), COMPARED))

    def _usual(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Observations like those that it is made for."""
        raise NotImplementedError

    def _driver(self, count: int) -> Driver:
        memory = np.zeros((count, self.memory_dim))

        def drive(episodes: np.ndarray, observations: np.ndarray) -> np.ndarray:
            memory[episodes], controls = self._step(np, memory[episodes], observations)
            return controls

        return drive

    def _step(self, xp: Any, memory: Any, observations: Any) -> tuple[Any, Any]:
        """The next memory and the control, for a batch, in NumPy or in JAX."""
        raise NotImplementedError

    def _checked(self, observation: Any) -> np.ndarray:
        try:
            seen = np.asarray(observation, float)
        except (TypeError, ValueError):
            raise InputError(f"an observation must be a vector of numbers, not {observation!r}") from None
        if seen.shape != (self.observation_dim,):
            raise InputError(f"an observation must have shape {(self.observation_dim,)}, not {seen.shape}")
        if not np.isfinite(seen).all():
            raise InputError(f"entry {np.isfinite(seen).argmin()} of the observation is not finite")
        return seen


class LearnedController(Controller):
    _in_onnx = True

    def __init__(self, recall: Recall, policy: Policy) -> None:
        self.observation_dim = recall.observations
        self.control_dim = recall.controls
        self.memory_dim = recall.size
        self._recall, self._policy = recall, jax.tree.map(lambda leaf: np.asarray(leaf, float), policy)

    def _step(self, xp: Any, memory: Any, observations: Any) -> tuple[Any, Any]:
        return act(xp, self._recall, self._policy, memory, observations)

    def _usual(self, rng: np.random.Generator, count: int) -> np.ndarray:
        mean, deviation = (part[: self.observation_dim] for part in self._policy.inputs)
        return rng.normal(mean, deviation, (count, self.observation_dim))
