"""A learned feedback law: its memory, its network and its scales.

Each function is for a batch, which comes first, in NumPy or in JAX. Training, `Controller` and both exports run this
one statement of the law.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

SLOW = 8
"""The steps over which the memory's running means forget. They show a load or a bias that one step does not."""
KNOTS = 12
"""A controller that knows its step gets a tent round each of so many times, from the first to the last."""
HUGE = 1e30
"""An observation is clipped to this, so that no finite one can overflow."""

Layers = dict[str, Any]


class Recall(NamedTuple):
    """The form of a memory. It holds the count of steps, and if the controller remembers anything more: the last
    observation, the running mean of those, the `past` controls from the latest back, and their running mean."""

    observations: int
    controls: int
    past: int
    horizon: int
    """0 if the task is endless."""

    @property
    def widths(self) -> list[int]:
        more = [self.observations] * 2 + [self.past * self.controls, self.controls]
        return [1, *more * bool(self.past)]

    @property
    def size(self) -> int:
        return sum(self.widths)

    @property
    def present(self) -> int:
        """The first so many features are of this step, and the rest of the past."""
        return self.observations + (KNOTS + 1) * bool(self.horizon)

    def parts(self, memory: Any) -> list[Any]:
        ends = np.cumsum([0, *self.widths]).tolist()
        return [memory[:, start:end] for start, end in pairwise(ends)]

    def features(self, xp: Any, memory: Any, observation: Any) -> Any:
        count, *rest = self.parts(memory)
        parts = [observation, *clock(xp, self.horizon, count)]
        if rest:
            begun = xp.minimum(count, 1.0)
            parts += [begun * (observation - rest[0]), begun * (observation - rest[1]), *rest[2:]]
        return xp.concatenate(parts, axis=1)

    def remember(self, xp: Any, memory: Any, observation: Any, action: Any) -> Any:
        """An action is a control in its own scale."""
        count, *rest = self.parts(memory)
        parts = [xp.minimum(count + 1.0, float(max(self.horizon - 1, 1)))]
        if rest:
            _, mean, past, mean_action = rest
            mean = observation + xp.minimum(count, 1.0) * (1 - 1 / SLOW) * (mean - observation)
            parts += [observation, mean, action, past[:, : -self.controls]]
            parts += [mean_action + (action - mean_action) / SLOW]
        return xp.concatenate(parts, axis=1)


class Standardiser(NamedTuple):
    mean: Any
    deviation: Any

    def __call__(self, values: Any) -> Any:
        return (values - self.mean) * (1 / self.deviation)


class ControlRange(NamedTuple):
    """A control is `centre + spread * action`, within its bounds."""

    centre: Any
    spread: Any
    low: Any
    high: Any

    @property
    def limits(self) -> tuple[Any, Any]:
        """Of an action."""
        return (self.low - self.centre) / self.spread, (self.high - self.centre) / self.spread

    def action(self, xp: Any, wanted: Any) -> Any:
        return xp.minimum(xp.maximum(wanted, self.limits[0]), self.limits[1])

    def control(self, xp: Any, wanted: Any) -> Any:
        return xp.minimum(xp.maximum(self.centre + self.spread * wanted, self.low), self.high)


class Policy(NamedTuple):
    layers: Layers
    inputs: Standardiser
    outputs: ControlRange

    def wanted(self, xp: Any, features: Any) -> Any:
        """The action, before it is clipped."""
        return network(xp, self.layers, self.inputs(features))


def act(xp: Any, recall: Recall, policy: Policy, memory: Any, observation: Any) -> tuple[Any, Any]:
    """The next memory, and the control."""
    observation = xp.minimum(xp.maximum(observation, -HUGE), HUGE)
    wanted = policy.wanted(xp, recall.features(xp, memory, observation))
    action = policy.outputs.action(xp, wanted)
    return recall.remember(xp, memory, observation, action), policy.outputs.control(xp, wanted)


def network(xp: Any, layers: Layers, inputs: Any) -> Any:
    return excited(xp, layers, inputs)[0]


def excited(xp: Any, layers: Layers, inputs: Any) -> tuple[Any, list[Any]]:
    """The outputs, and what each hidden layer's units sum. The inputs also go straight to the outputs, so a linear law
    is exact."""
    hidden, sums = inputs, []
    for number in range(len(layers) - 2):
        layer = layers[f"hidden{number}"]
        sums.append(summed := hidden @ layer["kernel"] + layer["bias"])
        # Shaped like SiLU, and smooth as the adjoint needs, with no exponential to pay for.
        hidden = summed * (0.5 + 0.5 * summed / xp.sqrt(2.0 + summed * summed))
    last = layers["output"]
    return hidden @ last["kernel"] + last["bias"] + inputs @ layers["direct"]["kernel"], sums


def untrained(inputs: int, width: int, depth: int, outputs: int, rng: np.random.Generator) -> Layers:
    """A network whose output is zero everywhere."""
    layers = {}
    for number, fan in enumerate([inputs] + [width] * (depth - 1)):
        kernel = rng.standard_normal((fan, width), np.float32) * np.float32((2 / fan) ** 0.5)
        layers[f"hidden{number}"] = {"kernel": kernel, "bias": np.zeros(width, np.float32)}
    layers["output"] = {
        "kernel": np.zeros((width, outputs), np.float32),
        "bias": np.zeros(outputs, np.float32),
    }
    return layers | {"direct": {"kernel": np.zeros((inputs, outputs), np.float32)}}


def clock(xp: Any, horizon: int, count: Any) -> list[Any]:
    """What a network is told of the step (B, 1). Near the end gains grow as the inverse of the steps that are left."""
    if not horizon:
        return []
    offsets = count * ((KNOTS - 1) / horizon) - np.arange(KNOTS, dtype=count.dtype)
    tents = xp.maximum(1.0 + xp.minimum(offsets, 0.0 - offsets), 0.0)
    return [tents, 1.0 / xp.sqrt(xp.maximum(horizon - count, 1.0))]
