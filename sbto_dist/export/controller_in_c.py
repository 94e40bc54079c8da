"""A controller for C: an object file that stands alone, its header, and an example."""

import ctypes
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist.export.law import Feedback
from sbto_dist.lanes.kernel import linked
from sbto_dist.lanes.native.objects import ObjectFile, object_code, standing_alone
from sbto_dist.lanes.native.translation import ALIGNMENT

SYMBOL, NOT_FINITE = "sbto_act", 3
HEADER = """\
/* A controller, as sbto-dist has exported it for {cpu}. Link sbto_controller.o and libm.
 * It keeps its controls within their bounds, and guarantees no other constraint. */
#ifndef SBTO_CONTROLLER_H
#define SBTO_CONTROLLER_H

#define SBTO_OBSERVATIONS {law.observations}
#define SBTO_CONTROLS {law.controls}
#define SBTO_MEMORY {law.memory}
/* The bytes of stack that a call may need. It allocates nothing. */
#define SBTO_ACT_STACK_SIZE {stack}

#ifdef __cplusplus
extern "C" {{
#endif

/* Call it once a step. The memory is zeros at an episode's start, and each episode or thread has its own.
 * Returns 0; or 3 if the observation is not finite or a pointer is NULL, and then nothing is written. */
int sbto_act(double *memory, const double *observation, double *control);

#ifdef __cplusplus
}}
#endif
#endif
"""
EXAMPLE = """\
/* cc main.c sbto_controller.o -lm
 * It reads observations as numbers from its input, and prints a line of controls for each. */
#include <stdio.h>

#include "sbto_controller.h"

int main(void) {
    double memory[SBTO_MEMORY] = {0}, observation[SBTO_OBSERVATIONS], control[SBTO_CONTROLS];
    for (;;) {
        for (int i = 0; i < SBTO_OBSERVATIONS; i++)
            if (scanf("%lf", &observation[i]) != 1) return i > 0 || !feof(stdin);
        int status = sbto_act(memory, observation, control);
        if (status) {
            fprintf(stderr, "the observation is not finite\\n");
            return status;
        }
        for (int i = 0; i < SBTO_CONTROLS; i++) printf("%.17g%c", control[i], i + 1 < SBTO_CONTROLS ? ' ' : '\\n');
        fflush(stdout);
    }
}
"""


def object_of(law: Feedback, cpu: str) -> ObjectFile:
    def step(memory: Any, observation: Any) -> tuple[Any, Any, Any]:
        return *law.step(jnp, memory, observation), jnp.isfinite(observation).all()

    shapes = (jax.ShapeDtypeStruct((1, size), float) for size in (law.memory, law.observations))
    module = standing_alone(jax.make_jaxpr(step)(*shapes), "step")
    return object_code([module], _interface(law, module.workspace), (), (SYMBOL,), cpu)


def c_files(law: Feedback, cpu: str, built: ObjectFile) -> dict[str, bytes]:
    header = HEADER.format(cpu=cpu, law=law, stack=built.stack + -built.stack % 1024)
    return {"sbto_controller.h": header.encode(), "sbto_controller.o": built.code, "main.c": EXAMPLE.encode()}


def loaded(law: Feedback, code: bytes) -> Callable[[np.ndarray], np.ndarray]:
    """The object's controls for one episode's observations (T, size), in this process."""
    library = linked(uuid.uuid4().hex, code, exports=(SYMBOL,))

    def controls(observations: np.ndarray) -> np.ndarray:
        act = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)(library[SYMBOL])
        memory, found = np.zeros(law.memory), np.full((len(observations), law.controls), np.nan)
        for observation, control in zip(np.ascontiguousarray(observations), found, strict=True):
            act(memory.ctypes.data, observation.ctypes.data, control.ctypes.data)
        return found

    return controls


def _interface(law: Feedback, workspace: int) -> str:
    """The results go to the stack first, since a refused call must leave the caller's arrays alone."""
    sizes = {"memory": 8 * law.memory, "control": 8 * law.controls}
    arrays = "memory", "observation", "new.memory", "new.control", "finite"
    lines = [
        "declare void @step(ptr, ptr)",
        "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)",
        f"define i32 @{SYMBOL}(ptr %memory, ptr %observation, ptr %control) nounwind {{",
        f"%work = alloca [{workspace} x i8], align {ALIGNMENT}",
        f"%given = alloca [{len(arrays)} x ptr]",
        "%finite = alloca i8",
        *(f"%new.{name} = alloca [{size} x i8], align 8" for name, size in sizes.items()),
        *(f"%no.{name} = icmp eq ptr %{name}, null" for name in ("memory", "observation", "control")),
        "%either = or i1 %no.memory, %no.observation",
        "%lacking = or i1 %either, %no.control",
        f"br i1 %lacking, label %refuse, label %run\nrefuse:\nret i32 {NOT_FINITE}\nrun:",
        *(
            f"%place{i} = getelementptr ptr, ptr %given, i64 {i}\nstore ptr %{name}, ptr %place{i}"
            for i, name in enumerate(arrays)
        ),
        "call void @step(ptr %work, ptr %given)",
        "%flag = load i8, ptr %finite\n%sound = icmp ne i8 %flag, 0",
        "br i1 %sound, label %copy, label %refuse\ncopy:",
        *(
            f"call void @llvm.memcpy.p0.p0.i64(ptr %{name}, ptr %new.{name}, i64 {size}, i1 false)"
            for name, size in sizes.items()
        ),
    ]
    return "\n".join([*lines, "ret i32 0", "}"])
