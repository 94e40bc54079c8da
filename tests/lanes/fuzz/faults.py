"""Faults to plant in the compiler, in memory: one in the graph, one in a rule, one in the machine code."""

from unittest import mock

import numpy as np

from sbto_dist.lanes import flatten, instructions
from sbto_dist.lanes.graph import Graph


def zero_minus_is_negation():
    apply = Graph.apply

    def faulty(graph, operation, a, b=None):
        if operation == "sub" and graph.values.get(a) == 0:
            return apply(graph, "neg", b)
        return apply(graph, operation, a, b)

    return mock.patch.object(Graph, "apply", faulty)


def mapped_loops_follow_their_first_lane():
    values = flatten.constant_values

    def faulty(graph, ids):
        return values(graph, np.full(ids.shape, ids.flat[0]))

    return mock.patch.object(flatten, "constant_values", faulty)


def unsigned_integers_are_signed():
    return mock.patch.object(instructions, "_sign", lambda kind: "s")


FAULTS = (zero_minus_is_negation, mapped_loops_follow_their_first_lane, unsigned_integers_are_signed)
