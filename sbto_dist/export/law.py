"""What an export needs of a controller."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Feedback(NamedTuple):
    step: Callable[[Any, Any, Any], tuple[Any, Any]]
    """`(xp, memory, observation) -> (memory, control)` for a batch, with the functions of the namespace `xp`."""
    memory: int
    observations: int
    controls: int
    in_onnx: bool
    """Whether it keeps to the few functions that `controller_in_onnx` has."""
