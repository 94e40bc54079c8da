"""A rule turns one JAX primitive into graph nodes, and names the parameters that it understands."""

from collections.abc import Callable
from typing import Any

from sbto_dist.lanes.kinds import Unsupported, kind_of

ParameterTest = Callable[[Any], bool]


class Rule:
    """`function(graph, equation, *operand ids)` gives the result's ids, or a list of them.

    It is right for any value of the parameters in `names`, and for the values of those in `limited`
    that pass their tests. An equation with any other parameter is declined.
    """

    def __init__(self, function: Callable[..., Any], names: str = "", **limited: ParameterTest) -> None:
        self.function, self.names, self.limited = function, frozenset(names.split()), limited

    def check(self, equation: Any) -> None:
        for name, value in equation.params.items():
            if name not in self.names and not (name in self.limited and self.limited[name](value)):
                raise Unsupported(f"it uses the primitive '{equation.primitive.name}' with '{name}' set")


def unset(value: Any) -> bool:
    return value is None


def result_kind(equation: Any) -> str:
    return kind_of(equation.outvars[0].aval.dtype)
