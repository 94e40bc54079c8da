"""Writing an exported planner, once it has been compared with the user's own functions."""

import ctypes
import uuid
from typing import NamedTuple

import numpy as np

from sbto_dist import lanes
from sbto_dist.errors import InputError, RunError
from sbto_dist.export.planner_call import PlanForC, solver_plan, traced_call, traced_tick
from sbto_dist.export.planner_in_c import OPTIONS, SYMBOLS, interface, sources
from sbto_dist.files import Location, usable_folder, write_all
from sbto_dist.lanes.kernel import linked
from sbto_dist.lanes.kinds import Unsupported
from sbto_dist.lanes.native.objects import object_code, runs_here, standing_alone
from sbto_dist.notices import doing
from sbto_dist.plan.answering import Answering
from sbto_dist.plan.instants import inspections, touching
from sbto_dist.plan.replanning import ReturnCode
from sbto_dist.transcription.model import engine_of, forced_violation
from sbto_dist.transcription.plans import Plans, take
from sbto_dist.transcription.verdict import judge

COMPARED = 100
"""Fresh queries, of which copies count once."""


class Exported(NamedTuple):
    """What the comparison found."""

    folder: str
    queries: int
    solved: int
    """Those with a plan that the user's own functions find feasible in JAX."""
    touching: int
    """Always 0, for programs that ask: an export that gives a plan that touches a world is not written."""
    workspace: int
    """In bytes."""
    itself: bool
    """False if this machine cannot run the object, so that the same code was compiled for it to be compared."""

    def __str__(self) -> str:
        which = "it" if self.itself else "the same code, compiled for this machine,"
        return (
            f"the planner is in {self.folder}, and needs a workspace of {self.workspace:,} bytes. With no search, "
            f"{which} solved {self.solved} of {self.queries} fresh queries"
        )


@doing("exporting")
def write_planner(answering: Answering, location: Location, cpu: str, rng: np.random.Generator) -> Exported:
    problem, model = answering.problem, answering.model
    folder, itself = usable_folder(location), runs_here(cpu)
    if engine_of(problem):
        raise InputError("this planner cannot be exported: its dynamics are MuJoCo's engine")
    if not lanes.uses_kernels():
        raise InputError("exporting needs the kernels: run it on the CPU, and without SBTO_KERNELS=xla")
    try:
        with lanes.without_fallback():
            (planning, reply), (ticking, tick) = traced_call(answering), traced_tick(answering)
        modules = standing_alone(planning, "reply"), standing_alone(ticking, "tick")
    except Unsupported as reason:
        raise InputError(
            f"this planner cannot be exported: one of its functions needs XLA, as {reason}"
        ) from None
    functions = *model.snapshots, *(inspection.probe for inspection in inspections(problem).values())
    bindings = {binding for function in functions for binding in function.bindings}
    parts = modules, interface(max(each.workspace for each in modules), reply, tick), bindings, SYMBOLS
    code, stack = object_code(*parts, cpu)
    queries = np.array([*dict.fromkeys(tuple(problem.draw(rng)) for _ in range(COMPARED))])
    plans, costs, workspace = _answers(
        answering, code if itself else object_code(*parts, "native").code, queries, reply
    )
    _require_true(answering, plans, costs)
    example = plans.queries[0] if len(costs) else queries[0]
    files = {
        name: text.encode() for name, text in sources(answering, cpu, example, stack, reply, tick).items()
    }
    files["sbto_planner.o"] = code
    # The example and the build are the user's to change.
    write_all(folder, files, kept=("main.c", "CMakeLists.txt"))
    return Exported(folder, len(queries), len(costs), 0, workspace, itself)


def _answers(
    answering: Answering, code: bytes, queries: np.ndarray, reply: PlanForC
) -> tuple[Plans, np.ndarray, int]:
    """The object's plans and their costs, for those queries that have one; and the size of its workspace."""
    library, model = linked(uuid.uuid4().hex, code, exports=SYMBOLS), answering.model
    size = ctypes.CFUNCTYPE(ctypes.c_size_t)(library[SYMBOLS[0]])()
    plan = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 7)(library[SYMBOLS[1]])
    workspace, solved, found = np.empty(size, np.uint8), np.zeros(len(queries), bool), []
    infos = np.zeros((len(queries), 3 + reply.parameters.size))
    for i, (query, info) in enumerate(zip(queries, infos, strict=True)):
        states, controls, kept = (
            np.zeros(part.shape) for part in (reply.states, reply.controls, reply.multipliers)
        )
        options = np.zeros(len(OPTIONS), np.uint64)
        options[OPTIONS["multipliers"] // 8] = kept.ctypes.data
        arrays = (each.ctypes.data for each in (workspace, query, options, states, controls))
        solved[i] = plan(*arrays, None, info.ctypes.data) < ReturnCode.NO_PLAN
        chosen = info[3:][: model.free_parameters]
        if embedding := answering.problem.embedding:
            chosen = np.append(
                chosen[: embedding.parameters], states[0, : embedding.states * embedding.free_start]
            )
        found.append(Plans(*solver_plan(answering, states, controls, kept)[:2], chosen))
    plans = Plans(*map(np.array, zip(*found, strict=True))).posed(queries)
    return take(plans, solved), infos[solved, 0], size


def _require_true(answering: Answering, plans: Plans, costs: np.ndarray) -> None:
    """Raises `RunError` if JAX finds a plan infeasible or of another cost, or if one touches a world."""
    if not len(costs):
        return
    problem, model = answering.problem, answering.model
    verdict = judge(model, plans.seen, plans.controls, forced_violation(problem, model))
    rounding = 1e-4 if model.precision == "float32" else 1e-9
    agreed = verdict.measures.feasible & (
        np.abs(verdict.measures.costs - costs) <= rounding * verdict.cost_sizes
    )
    if not agreed.all():
        raise RunError(
            f"the exported code disagreed with plain JAX on {np.sum(~agreed)} of {len(costs)} plans, so nothing was "
            "written. This is a fault of sbto-dist"
        )
    for name, touched in touching(problem, plans, agreed, None).items():
        if touched.any():
            raise RunError(
                f"{touched.sum()} of the exported code's {len(costs)} plans break constraint '{name}' between their "
                "points, so nothing was written. This is a fault of sbto-dist"
            )
