"""Finds the additions of zero that cannot change a number.

x + 0 turns -0 into 0, and XLA starts every sum from 0. In a graph these are "plus_zero" nodes, a large
share of a matrix recursion. They are kept only where the sign of a zero can reach a number.
"""

from sbto_dist.lanes.graph import Graph, operands

SENSITIVE = {"atan2": (0, 1), "div": (1,), "pow": (0,), "copysign": (1,)}
"""The operands in which -0 and 0 give different numbers."""
BLIND = frozenset(("plus_zero", "abs", "lt", "le", "eq", "exp", "log", "cos"))
"""Operations that give the same for -0 and 0."""


def needless_nodes(graph: Graph, live: list[int]) -> set[int]:
    """`live` is in the order of evaluation."""
    watched: set[int] = set()
    for index in reversed(live):
        node = graph.nodes[index]
        sources = operands(node)
        watched.update(sources[place] for place in SENSITIVE.get(node[0], ()))
        is_square = node[0] == "mul" and sources[0] == sources[1]
        if index in watched and node[0] not in BLIND and not is_square:
            watched.update(sources)
    return {index for index in live if graph.nodes[index][0] == "plus_zero"} - watched
