"""Compiles many programs into one kernel, runs it, and holds each of their equations to JAX.

The kernel stores every intermediate value. JAX is given the operands that the kernel had, so a rounding
error cannot grow from one equation to the next, and tolerances stay at a few units in the last place.
"""

from collections import defaultdict
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from sbto_dist.lanes import flatten, kernel
from sbto_dist.lanes.arrays import constant_values
from sbto_dist.lanes.emit import Leaf, ScalarProgram
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kinds import DTYPES, FLOATS, Unsupported
from tests.lanes.fuzz.allowances import SUMS, Operand, allowance, disagreements, is_compared_whole
from tests.lanes.fuzz.programs import random_values
from tests.lanes.fuzz.reference import MOVES, inner_equations, reference, sources, spread

LANES = 32


class Record(NamedTuple):
    """One use of a rule, with the node ids that it took and gave."""

    equation: Any
    operands: list[np.ndarray]
    results: list[np.ndarray]


class Verdict(NamedTuple):
    faults: list[str]
    rules: set[str]
    numbers: int
    excused: int


def check_pack(rng, programs):
    """A verdict for each program, or None where the compiler declined it."""
    graph = Graph()
    dtypes = list(dict.fromkeys(dtype for program in programs for dtype in program.dtypes))
    inputs = [random_values(rng, dtype, (6, LANES)) for dtype in dtypes]
    nodes = flatten.inputs(graph, [jax.ShapeDtypeStruct((2, 3), dtype) for dtype in dtypes])
    traces = [
        record_rules(
            graph, program.closed, [row for dtype in program.dtypes for row in nodes[dtypes.index(dtype)]]
        )
        for program in programs
    ]
    records = [record for trace in traces if trace for record in trace[0]]
    arrays = [ids for record in records for ids in (*record.operands, *record.results)]
    # A sum's sign of zero is right only if something reads it. So that both ways run, half are read.
    sums = [
        record for record in records if record.equation.primitive.name in ("add", "add_any", "sub", *SUMS)
    ]
    read = {id(record): record.results[0] for record in sums if rng.random() < 0.5}
    unread = set(map(id, sums)) - read.keys()
    run = Run(graph, inputs, _distinct([*nodes, *arrays]), _distinct(read.values()))
    for ids, given in zip(nodes, inputs, strict=True):
        assert run.read(ids.ravel(), given.dtype).values.T.tobytes() == given.tobytes()
    with np.errstate(all="ignore"):
        return [trace and _judge(run, unread, *trace) for trace in traces]


def _distinct(arrays):
    return sorted({node for ids in arrays for node in ids.ravel().tolist()})


def record_rules(graph, closed, arguments):
    """Flatten a jaxpr. Gives the records to compare, the rules used and the faults so far, or None if declined."""
    records, faults, run_equation, constant = [], [], flatten.run_equation, flatten.constant

    def recording(graph, equation, operands):
        results = run_equation(graph, equation, operands)
        records.append(Record(equation, operands, results))
        return results

    def checking(graph, value, kind):
        ids, value = constant(graph, value, kind), np.asarray(value, DTYPES[kind])
        if value.size and repr(constant_values(graph, ids).tolist()) != repr(value.tolist()):
            faults.append(f"the constant {value} became {constant_values(graph, ids)}")
        return ids

    with mock.patch.multiple(flatten, run_equation=recording, constant=checking):
        try:
            flatten.run(graph, closed, arguments)
        except Unsupported:
            return None
    rules = {record.equation.primitive.name for record in records}
    return [record for record in records if _needs_numbers(*record)], rules, faults


def _needs_numbers(equation, operands, results):
    """Data that was moved is right in every lane if the right nodes were."""
    if equation.primitive.name in MOVES:
        nodes = np.concatenate([ids.ravel() for ids in operands])
        return not all(map(np.array_equal, results, (nodes[places] for places in sources(equation))))
    return any(ids.size for ids in results) and is_compared_whole(equation)


def _outputs(program, inputs):
    """For a program that is alone, the samples are its steps."""
    compiled, leaves = kernel.compile_program(program), program.outputs
    if not program.alone:
        return compiled.call(
            inputs, [], [jax.ShapeDtypeStruct((a.size, LANES), a.dtype) for a in leaves], 1, LANES
        )
    shapes = [jax.ShapeDtypeStruct((LANES, leaf.size), leaf.dtype) for leaf in leaves]
    return [part.T for part in compiled.call([part.T for part in inputs], [], shapes, LANES, 1)]


class Run:
    """The values of the nodes `wanted` in every lane, from one kernel, which reads the signs of `signed`."""

    def __init__(self, graph, inputs, wanted, signed):
        computed, constants = defaultdict(list), defaultdict(list)
        for node in wanted:
            (constants if node in graph.values else computed)[graph.kind(node)].append(node)
        for node in signed:
            if (kind := graph.kind(node)) in FLOATS and node not in graph.values:
                computed[kind].append(graph.apply("copysign", graph.const(1, kind), node))

        leaves = [Leaf("x", len(nodes), DTYPES[kind]) for kind, nodes in computed.items()]
        program = ScalarProgram(
            graph,
            tuple(Leaf("x", len(array), array.dtype) for array in inputs),
            tuple(leaves),
            [node for nodes in computed.values() for node in nodes],
            reverse=False,
        )
        outputs = dict(
            zip(computed, _outputs(program._replace(alone=len(wanted) % 2 == 1), inputs), strict=True)
        )

        self.rows, self.tables = np.zeros(len(graph.nodes), int), {}
        for kind, dtype in DTYPES.items():
            fixed = np.array([graph.values[node] for node in constants[kind]], dtype)
            parts = [
                np.asarray(outputs.get(kind, np.zeros((0, LANES), dtype))),
                np.tile(fixed[:, None], LANES),
            ]
            self.tables[dtype] = np.concatenate(parts).T
            self.rows[computed[kind] + constants[kind]] = range(self.tables[dtype].shape[1])
        zeros = [node for node, value in graph.values.items() if value == 0]
        self.zero, self.structural = (
            np.isin(np.arange(len(graph.nodes)), list(nodes)) for nodes in (zeros, graph.structural)
        )

    def read(self, ids, dtype):
        values = self.tables[dtype][:, self.rows[ids]]
        return Operand(values, self.zero[ids][None], self.structural[ids][None])


def _judge(run, unread, records, rules, faults):
    numbers, excused = 0, 0
    for record in records:
        equation, operand_ids, result_ids = record
        operands = [run.read(ids, v.aval.dtype) for ids, v in zip(operand_ids, equation.invars, strict=True)]
        results = reference(equation, [operand.values for operand in operands], LANES)
        for ids, expected in zip(result_ids, results, strict=True):
            got = run.read(ids, expected.dtype).values
            numbers += got.size
            if got.tobytes() == expected.tobytes():
                continue
            allowed = allowance(equation, operands, results)
            signless = spread(np.asarray(allowed.signless), got.shape) | (id(record) in unread)
            if next(inner_equations(equation), None):
                signless = signless | run.structural[ids]
            skipped = spread(np.asarray(allowed.excused), got.shape)
            if equation.primitive.name == "cholesky":
                skipped = skipped | (run.structural[ids] & np.isnan(expected))
            wrong = disagreements(got, expected, allowed._replace(signless=signless, excused=skipped))
            excused += int((skipped & (got != expected) & ~(np.isnan(got) & np.isnan(expected))).sum())
            if wrong.any():
                lane = np.argwhere(wrong)[0][0]
                given = ", ".join(f"{o.values.dtype}{str(o.values[lane].tolist())[:300]}" for o in operands)
                faults.append(
                    f"{equation.primitive.name}({given}) is {got[lane].tolist()}, "
                    f"where JAX gives {expected[lane].tolist()}"
                )
    return Verdict(faults, rules, numbers, excused)
