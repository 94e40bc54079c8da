"""One sample's loop over time, split into loops that can take many steps at once and loops that cannot.

A node is *recurrent* if it depends on its own value at an earlier step, through the carry. Only those must be computed
step by step. This is the loop distribution of Allen and Kennedy (1987).
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sbto_dist.lanes.emit import Place, ScalarProgram, output_places
from sbto_dist.lanes.graph import operands


class Stages(NamedTuple):
    number: dict[int, int]
    """Of each node that is computed or that a carry takes. The stages with odd numbers are recurrent."""
    carried: dict[Place, int]
    """The node that each entry of the carry takes, but for those that never change."""


def stages_of(program: ScalarProgram) -> Stages:
    nodes = program.graph.nodes
    leaves = [i for i, leaf in enumerate(program.inputs) if leaf.role == "carry"]
    carried = {
        (leaves[leaf - len(program.inputs)], item): node
        for node, (leaf, item) in zip(program.results, output_places(program), strict=True)
        if leaf - len(program.inputs) < len(leaves)
    }
    carried = {
        place: node for place, node in carried.items() if nodes[node] != ("input", nodes[node][1], *place)
    }
    live = program.graph.live(program.results)
    # From a node to what it needs, and whether that is of the step before.
    edges = [(node, source, 0) for node in live for source in operands(nodes[node])]
    edges += [
        (n, carried[nodes[n][2:]], 1) for n in live if nodes[n][0] == "input" and nodes[n][2:] in carried
    ]
    users, sources, _ = np.array(edges, int).reshape(-1, 3).T
    matrix = coo_array((np.ones(len(users), bool), (users, sources)), (len(nodes),) * 2)
    group = connected_components(matrix, connection="strong")[1].tolist()
    recurrent = {group[user] for user, source, _ in edges if group[user] == group[source]}
    needs, needed_by = defaultdict(list), defaultdict(list)
    for user, source, earlier in edges:
        if group[user] != group[source]:
            needs[group[user]].append((group[source], earlier))
            needed_by[group[source]].append((group[user], earlier))

    # Each as early as it can be; and then as late as its users allow, so that less is kept between the stages.
    order, stage = _in_order({group[node] for node in live}, needs, needed_by), dict[int, int]()
    for own in order:
        first = max((stage[source] + earlier for source, earlier in needs[own]), default=0)
        stage[own] = first + (first + (own in recurrent)) % 2
    fixed = recurrent | {group[node] for node in program.results}
    for own in reversed(order):
        if own not in fixed:
            stage[own] = min(stage[user] - earlier for user, earlier in needed_by[own]) // 2 * 2
    return Stages({node: stage[group[node]] for node in live}, carried)


def _in_order(
    groups: set[int], needs: dict[int, list[tuple[int, int]]], needed_by: dict[int, list[tuple[int, int]]]
) -> list[int]:
    """Each after those that it needs."""
    waiting = {own: len(needs[own]) for own in sorted(groups)}
    order = [own for own, count in waiting.items() if not count]
    for own in order:
        for user, _ in needed_by[own]:
            waiting[user] -= 1
            if not waiting[user]:
                order.append(user)
    return order
