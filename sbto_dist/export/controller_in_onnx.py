"""A controller for ONNX. Its step is run on stand-ins for arrays, each of whose operations adds a node to a graph."""

from collections.abc import Callable, Sequence
from functools import partialmethod
from typing import Any

import numpy as np
from onnx import TensorProto, checker, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from sbto_dist import __version__
from sbto_dist.export.law import Feedback

OPSET, IR_VERSION = 13, 7
"""The oldest with every operation that is needed in float64, so that old runtimes load it too."""


class _Nodes:
    """It serves as the step's `xp`."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def apply(self, operation: str, *inputs: Any, **attributes: Any) -> "_Edge":
        names, name = [*map(self._named, inputs)], f"value{len(self.nodes)}"
        self.nodes.append(helper.make_node(operation, names, [name], **attributes))
        return _Edge(self, name)

    def concatenate(self, parts: Sequence[Any], axis: int) -> "_Edge":
        return self.apply("Concat", *parts, axis=axis)

    minimum = partialmethod(apply, "Min")
    maximum = partialmethod(apply, "Max")
    sqrt = partialmethod(apply, "Sqrt")

    def _named(self, value: Any) -> str:
        """Indices come as tuples, and all else is float64."""
        if isinstance(value, _Edge):
            return value.name
        array = np.array(value, np.int64 if isinstance(value, tuple) else np.float64)
        self.constants.append(numpy_helper.from_array(array, f"constant{len(self.constants)}"))
        return self.constants[-1].name


class _Edge:
    """A batch of vectors."""

    __array_ufunc__, dtype = None, np.float64

    def __init__(self, graph: _Nodes, name: str) -> None:
        self.graph, self.name = graph, name

    def __getitem__(self, index: tuple[slice, slice]) -> "_Edge":
        return self.graph.apply("Slice", self, (index[1].start or 0,), (index[1].stop,), (1,))

    def _with(self, operation: str, other: Any) -> "_Edge":
        return self.graph.apply(operation, self, other)

    def _after(self, operation: str, other: Any) -> "_Edge":
        return self.graph.apply(operation, other, self)

    __add__, __radd__ = partialmethod(_with, "Add"), partialmethod(_after, "Add")
    __sub__, __rsub__ = partialmethod(_with, "Sub"), partialmethod(_after, "Sub")
    __mul__, __rmul__ = partialmethod(_with, "Mul"), partialmethod(_after, "Mul")
    __truediv__, __rtruediv__ = partialmethod(_with, "Div"), partialmethod(_after, "Div")
    __matmul__ = partialmethod(_with, "MatMul")


def onnx_model(law: Feedback) -> Any:
    graph = _Nodes()
    memory, control = law.step(graph, _Edge(graph, "memory"), _Edge(graph, "observation"))
    ends = {"control": control, "next_memory": memory}
    graph.nodes += [helper.make_node("Identity", [edge.name], [name]) for name, edge in ends.items()]
    sizes = {
        "observation": law.observations,
        "memory": law.memory,
        "control": law.controls,
        "next_memory": law.memory,
    }
    ports = [
        helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["batch", size])
        for name, size in sizes.items()
    ]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "controller", ports[:2], ports[2:], graph.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="sbto-dist",
        producer_version=__version__,
    )
    checker.check_model(model, full_check=True)
    return model


def evaluated(law: Feedback, model: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The model's controls for one episode's observations (T, size), by ONNX's own reference."""

    def controls(observations: np.ndarray) -> np.ndarray:
        runtime: Any = ReferenceEvaluator(model)
        memory, found = np.zeros((1, law.memory)), []
        for observation in observations:
            control, memory = runtime.run(None, {"observation": observation[None], "memory": memory})
            found.append(control[0])
        return np.array(found)

    return controls
