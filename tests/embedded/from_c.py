"""Asking an exported planner from C."""

import re
import subprocess
from pathlib import Path

import numpy as np


def built(folder, compiler=("cc",), source=Path(__file__).with_name("driver.c")):  # noqa: B008
    program = Path(folder) / source.stem
    objects = source, Path(folder) / "sbto_planner.o"
    subprocess.run(
        [*compiler, "-O1", "-Wall", "-Werror", f"-I{folder}", *objects, "-lm", "-o", program], check=True
    )
    return program


def constants(folder):
    return {
        k: int(n) for k, n in re.findall(r"define SBTO_(\w+) (\d+)", (folder / "sbto_planner.h").read_text())
    }


def stack_used(program, queries, under=()):
    """The most bytes, in any of these calls."""
    return asked(program, queries, under=("env", "PAINTED=1", *under)).stack[0]


def asked(program, queries, seconds=0, threads=1, draws=0, under=()):
    """A record for each row of the queries. Its seconds are of the CPU."""
    folder, sizes = program.parent, constants(program.parent)
    fields = [(name, float) for name in ("code", "seconds", "cost", "iterations", "late", "stack")]
    fields += [("parameters", float, (max(sizes["PARAMETERS"], 1),))]
    fields += [("states", float, (sizes["HORIZON"] + 1, sizes["STATES"]))]
    fields += [
        ("controls", float, (sizes["HORIZON"], sizes["CONTROLS"])),
        ("times", float, (sizes["HORIZON"] + 1,)),
    ]
    np.asarray(queries, float).tofile(folder / "queries")
    command = *under, program, folder / "queries", folder / "replies", *map(str, (seconds, threads, draws))
    subprocess.run(command, check=True)
    return np.fromfile(folder / "replies", fields).view(np.recarray)
