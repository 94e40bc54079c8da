"""The C interface: its header, an example, and the LLVM code of its functions."""

import re
from typing import Any

import numpy as np

from sbto_dist.export.planner_call import PlanForC
from sbto_dist.lanes.native.translation import ALIGNMENT
from sbto_dist.plan.answering import Answering
from sbto_dist.plan.replanning import LONGEST_DELAY, ReturnCode, Tick
from sbto_dist.propose.conditional import DRAWS

SYMBOLS = ("sbto_workspace_size", "sbto_plan", "sbto_replan")
HEADER = """\
/* A planner, as sbto-dist has exported it for {cpu}. It has no search: a query that its draws do not solve has no plan.
 * Link sbto_planner.o and libm. The query's values are, in order:
{columns}
 */
#ifndef SBTO_PLANNER_H
#define SBTO_PLANNER_H

#include <stddef.h>
#include <stdint.h>

#define SBTO_QUERY {query}
#define SBTO_HORIZON {horizon}
#define SBTO_STATES {states}
#define SBTO_CONTROLS {controls}
#define SBTO_PARAMETERS {parameters}
#define SBTO_MULTIPLIERS {multipliers}
#define SBTO_DRAWS {draws}
#define SBTO_REPLAN_MEMORY {memory}
#define SBTO_LONGEST_DELAY {delay}
/* The bytes of stack that a call may need, with those of the libraries that it calls. Add your own to them. */
#define SBTO_STACK_SIZE {stack}

#ifdef __cplusplus
extern "C" {{
#endif

/* All zeros are the defaults. */
typedef struct sbto_options {{
    uint32_t seed;
    int32_t draws;  /* up to SBTO_DRAWS, which is the default */
    double seconds; /* the deadline, from the call on; 0 for none */
    /* A warm start: an earlier plan, if all three are given. They may be the arrays for the new one. */
    const double *states, *controls, *times;
    /* Room for SBTO_MULTIPLIERS numbers, or NULL. A plan writes its own there, and a warm start reads them. */
    double *multipliers;
}} sbto_options;

typedef struct sbto_info {{
    double cost, residual; /* NaN if there is no plan */
    int32_t iterations;    /* of all the starts together */
    int32_t late;          /* 1 if the deadline came */
    double parameters[{room}];
}} sbto_info;

size_t sbto_workspace_size(void);

/* Returns 0 for a feasible plan that converged, 1 for a feasible plan that did not, 2 for no plan, and 3 for a bad
 * query or option. Only 0 and 1 write the plan, row by row: SBTO_HORIZON + 1 states and times, and SBTO_HORIZON
 * controls. Each thread needs a workspace of its own. All but the workspace and the query may be NULL. */
int sbto_plan(void *workspace, const double *query, const sbto_options *options,
              double *states, double *controls, double *times, sbto_info *info);

/* One step of predictive control: it replans from the last plan, and writes SBTO_CONTROLS numbers within their bounds.
 * memory has SBTO_REPLAN_MEMORY numbers, which are zeros at an episode's start. delay is the steps before a control
 * acts, and seconds is a deadline, or 0 for none. info may be NULL. It returns
 *   0 or 1  as above
 *   2       for no plan: the control is the last plan's next, or zero if there has been none
 *   3       for a bad query or argument: nothing is written
 *   4       if the deadline came: the control is the best so far, and its plan has not been checked
 *   5       if the start is past a constraint, or too near it to stop: the plan breaks that at first */
int sbto_replan(void *workspace, double *memory, const double *query, int32_t delay, double seconds,
                double *control, sbto_info *info);

#ifdef __cplusplus
}}
#endif
#endif
"""
EXAMPLE = """\
/* cc main.c sbto_planner.o -lm */
#include <stdio.h>
#include <stdlib.h>

#include "sbto_planner.h"

static const double query[SBTO_QUERY] = {{{query}}};
static double states[SBTO_HORIZON + 1][SBTO_STATES], controls[SBTO_HORIZON][SBTO_CONTROLS], times[SBTO_HORIZON + 1];

int main(void) {{
    void *workspace = malloc(sbto_workspace_size());
    sbto_info info;
    int status = sbto_plan(workspace, query, NULL, states[0], controls[0], times, &info);
    free(workspace);
    if (status > 1) {{
        fprintf(stderr, "no plan: status %d\\n", status);
        return status;
    }}
    printf("cost %.9g after %d iterations\\n", info.cost, (int)info.iterations);
    for (int step = 0; step <= SBTO_HORIZON; step++) {{
        printf("%.9g", times[step]);
        for (int i = 0; i < SBTO_STATES; i++) printf(" %.9g", states[step][i]);
        printf("\\n");
    }}
    return 0;
}}
"""
CMAKE = """\
cmake_minimum_required(VERSION 3.13)
project(sbto_planner C)

add_library(sbto_planner STATIC sbto_planner.o)
set_target_properties(sbto_planner PROPERTIES LINKER_LANGUAGE C)
target_include_directories(sbto_planner PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(sbto_planner PUBLIC m)

add_executable(sbto_example main.c)
target_link_libraries(sbto_example sbto_planner)
"""
OPTIONS = {"seed": 0, "draws": 4, "seconds": 8, "states": 16, "controls": 24, "times": 32, "multipliers": 40}
"""The offsets in `sbto_options`."""


def sources(
    answering: Answering, cpu: str, query: np.ndarray, stack: int, reply: PlanForC, tick: Tick
) -> dict[str, str]:
    """By file name. The example asks this query."""
    problem, model, own = answering.problem, answering.model, answering.problem.embedding
    columns = (re.sub(r"\W", "_", name, flags=re.ASCII) for name in problem.fields.columns)
    header = HEADER.format(
        cpu=cpu,
        columns="\n".join(f" * {place:4} {name}" for place, name in enumerate(columns)),
        query=model.query_dim,
        horizon=len(answering.moves),
        states=answering.state_dim,
        controls=answering.control_dim,
        parameters=own.parameters + own.free_durations.sum() if own else model.free_parameters,
        multipliers=reply.multipliers.size,
        memory=tick.memory.size,
        delay=LONGEST_DELAY,
        draws=DRAWS,
        stack=stack + -stack % 1024,
        room=reply.parameters.size,
    )
    example = EXAMPLE.format(query=", ".join(map(repr, query.tolist())))
    return {"sbto_planner.h": header, "main.c": example, "CMakeLists.txt": CMAKE}


def interface(workspace: int, reply: PlanForC, tick: Tick) -> str:
    """Those have the shapes of what `@reply` and `@tick` give. That goes after their workspace, and from there to the
    caller."""
    largest = max(sum(map(_bytes, each)) for each in (reply, tick))
    workspace += -workspace % 8
    lines = [
        f"@zeros = private constant [{max(*map(_bytes, reply), 64)} x i8] zeroinitializer, align 8",
        "declare void @reply(ptr, ptr)",
        "declare void @tick(ptr, ptr)",
        "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)",
        f"define i64 @sbto_workspace_size() nounwind {{ ret i64 {workspace + largest + ALIGNMENT} }}",
    ]
    return "\n".join([*lines, *_plan(workspace, reply), *_replan(workspace, tick)])


def _plan(workspace: int, reply: PlanForC) -> list[str]:
    plan = "states", "controls", "times"
    arrays = (
        "query",
        "at.seed",
        "at.draws",
        "at.seconds",
        "warm",
        *(f"from.{name}" for name in (*plan, "multipliers")),
    )
    return [
        "define i32 @sbto_plan(ptr %space, ptr %query, ptr %options,",
        "ptr %states, ptr %controls, ptr %times, ptr %info) nounwind {",
        "%warm = alloca i8",
        *_entered(len(arrays) + len(reply), ("query",), ("options", *plan, "info")),
        "%chosen = select i1 %no.options, ptr @zeros, ptr %options",
        *(f"%at.{name} = getelementptr i8, ptr %chosen, i64 {offset}" for name, offset in OPTIONS.items()),
        *(
            f"%old.{name} = load ptr, ptr %at.{name}\n%has.{name} = icmp ne ptr %old.{name}, null"
            for name in plan
        ),
        "%multipliers = load ptr, ptr %at.multipliers\n%no.multipliers = icmp eq ptr %multipliers, null",
        "%both = and i1 %has.states, %has.controls\n%all = and i1 %both, %has.times",
        "%flag = zext i1 %all to i8\nstore i8 %flag, ptr %warm",
        "%some = select i1 %no.multipliers, ptr @zeros, ptr %multipliers",
        "%from.multipliers = select i1 %all, ptr %some, ptr @zeros",
        *(f"%from.{name} = select i1 %all, ptr %old.{name}, ptr @zeros" for name in plan),
        *_called("reply", arrays, workspace, reply),
        f"%failed = icmp sge i32 %code, {ReturnCode.NO_PLAN}",
        *_returned(reply, (*plan, "multipliers"), "no.info"),
    ]


def _replan(workspace: int, tick: Tick) -> list[str]:
    arrays = "memory", "query", "at.delay", "at.seconds"
    return [
        "define i32 @sbto_replan(ptr %space, ptr %memory, ptr %query, i32 %delay, double %seconds,",
        "ptr %control, ptr %info) nounwind {",
        "%at.delay = alloca i32\nstore i32 %delay, ptr %at.delay",
        "%at.seconds = alloca double\nstore double %seconds, ptr %at.seconds",
        *_entered(len(arrays) + len(tick), ("memory", "query", "control"), ("info",)),
        *_called("tick", arrays, workspace, tick),
        f"%failed = icmp eq i32 %code, {ReturnCode.BAD_QUERY}\n%skip.info = or i1 %failed, %no.info",
        *_returned(tick, ("memory", "control"), "skip.info"),
    ]


def _entered(places: int, needed: tuple[str, ...], optional: tuple[str, ...]) -> list[str]:
    """It refuses if a pointer that is needed is NULL, and aligns the workspace."""
    before = "no.space", *(f"lacks.{name}" for name in needed)
    return [
        f"%given = alloca [{places} x ptr]",
        *(f"%no.{name} = icmp eq ptr %{name}, null" for name in ("space", *needed, *optional)),
        *(
            f"%lacks.{name} = or i1 %{so_far}, %no.{name}"
            for name, so_far in zip(needed, before, strict=False)
        ),
        f"br i1 %{before[-1]}, label %refuse, label %run\nrefuse:\nret i32 {ReturnCode.BAD_QUERY}\nrun:",
        "%address = ptrtoint ptr %space to i64",
        "%negative = sub i64 0, %address",
        f"%skipped = and i64 %negative, {ALIGNMENT - 1}",
        "%work = getelementptr i8, ptr %space, i64 %skipped",
    ]


def _called(function: str, arrays: tuple[str, ...], workspace: int, results: Any) -> list[str]:
    starts = np.cumsum([workspace, *map(_bytes, results)])
    lines = [
        f"%to.{name} = getelementptr i8, ptr %work, i64 {at}"
        for name, at in zip(results._fields, starts, strict=False)
    ]
    for place, name in enumerate([*arrays, *(f"to.{name}" for name in results._fields)]):
        lines += [
            f"%place{place} = getelementptr ptr, ptr %given, i64 {place}",
            f"store ptr %{name}, ptr %place{place}",
        ]
    return [*lines, f"call void @{function}(ptr %work, ptr %given)", "%code = load i32, ptr %to.code"]


def _returned(results: Any, names: tuple[str, ...], no_info: str) -> list[str]:
    """The last three of the results are an `sbto_info`."""
    lines = [f"%skip.{name} = or i1 %failed, %no.{name}" for name in names]
    copies = [(name, f"skip.{name}", name, _bytes(getattr(results, name))) for name in names]
    for target, skipped, source, size in (
        *copies,
        ("info", no_info, "figures", sum(map(_bytes, results[-3:]))),
    ):
        lines.append(f"br i1 %{skipped}, label %after.{target}, label %copy.{target}\ncopy.{target}:")
        lines.append(
            f"call void @llvm.memcpy.p0.p0.i64(ptr %{target}, ptr %to.{source}, i64 {size}, i1 false)"
        )
        lines.append(f"br label %after.{target}\nafter.{target}:")
    return [*lines, "ret i32 %code", "}"]


def _bytes(shape: Any) -> int:
    """With room to keep the next one aligned."""
    return max(shape.size * shape.dtype.itemsize, 8)
