"""The C interface: its header, an example, and the LLVM code of its two functions."""

import re
from typing import Any

import numpy as np

from sbto_dist.export.planner_call import BAD_QUERY, NO_PLAN, PlanForC
from sbto_dist.lanes.native.translation import ALIGNMENT
from sbto_dist.plan.answering import DRAWS, Answering

SYMBOLS = ("sbto_workspace_size", "sbto_plan")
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


def sources(answering: Answering, cpu: str, query: np.ndarray, stack: int) -> dict[str, str]:
    """By file name. The example asks this query."""
    problem, model = answering.problem, answering.model
    columns = (re.sub(r"\W", "_", name, flags=re.ASCII) for name in problem.fields.columns)
    header = HEADER.format(
        cpu=cpu,
        columns="\n".join(f" * {place:4} {name}" for place, name in enumerate(columns)),
        query=model.query_dim,
        horizon=model.horizon,
        states=model.state_dim,
        controls=model.control_dim,
        parameters=model.free_parameters,
        multipliers=len(answering.no_earlier.multipliers),
        draws=DRAWS,
        stack=stack + -stack % 1024,
        room=max(model.free_parameters, 1),
    )
    example = EXAMPLE.format(query=", ".join(map(repr, query.tolist())))
    return {"sbto_planner.h": header, "main.c": example, "CMakeLists.txt": CMAKE}


def interface(workspace: int, reply: PlanForC) -> str:
    """`reply` has the shapes of what `@reply` gives. That goes after its workspace, and from there to the caller."""
    sizes: Any = PlanForC(*(part.size * part.dtype.itemsize for part in reply))
    # The last three are an `sbto_info`.
    ends = np.cumsum([workspace + -workspace % 8, 8, *sizes[1:]]).tolist()
    starts, plan = PlanForC(*ends[:-1]), tuple[str, ...](("states", "controls", "times"))
    arrays = [
        "query",
        "at.seed",
        "at.draws",
        "at.seconds",
        "warm",
        *(f"from.{name}" for name in (*plan, "multipliers")),
    ]
    lines = [
        f"@zeros = private constant [{max(*sizes, 64)} x i8] zeroinitializer, align 8",
        "declare void @reply(ptr, ptr)",
        "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)",
        f"define i64 @sbto_workspace_size() nounwind {{ ret i64 {ends[-1] + ALIGNMENT} }}",
        "define i32 @sbto_plan(ptr %space, ptr %query, ptr %options,",
        "ptr %states, ptr %controls, ptr %times, ptr %info) nounwind {",
        f"%given = alloca [{len(arrays) + len(starts)} x ptr]",
        "%warm = alloca i8",
        *(f"%no.{name} = icmp eq ptr %{name}, null" for name in ("space", "query", "options", *plan, "info")),
        "%lacking = or i1 %no.space, %no.query",
        f"br i1 %lacking, label %refuse, label %run\nrefuse:\nret i32 {BAD_QUERY}\nrun:",
        "%address = ptrtoint ptr %space to i64",
        "%negative = sub i64 0, %address",
        f"%skipped = and i64 %negative, {ALIGNMENT - 1}",
        "%work = getelementptr i8, ptr %space, i64 %skipped",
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
        *(
            f"%to.{name} = getelementptr i8, ptr %work, i64 {start}"
            for name, start in starts._asdict().items()
        ),
    ]
    plan += ("multipliers",)
    for place, name in enumerate([*arrays, *(f"to.{name}" for name in PlanForC._fields)]):
        lines += [
            f"%place{place} = getelementptr ptr, ptr %given, i64 {place}",
            f"store ptr %{name}, ptr %place{place}",
        ]
    lines += ["call void @reply(ptr %work, ptr %given)", "%code = load i32, ptr %to.code"]
    lines += [
        f"%failed = icmp sge i32 %code, {NO_PLAN}",
        *(f"%skip.{name} = or i1 %failed, %no.{name}" for name in plan),
    ]
    copies = [(name, f"skip.{name}", name, getattr(sizes, name)) for name in plan]
    for target, skipped, source, size in (*copies, ("info", "no.info", "figures", ends[-1] - starts.figures)):
        lines.append(f"br i1 %{skipped}, label %after.{target}, label %copy.{target}\ncopy.{target}:")
        lines.append(
            f"call void @llvm.memcpy.p0.p0.i64(ptr %{target}, ptr %to.{source}, i64 {size}, i1 false)"
        )
        lines.append(f"br label %after.{target}\nafter.{target}:")
    return "\n".join([*lines, "ret i32 %code", "}"])
