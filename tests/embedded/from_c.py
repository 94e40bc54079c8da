"""Asking an exported planner from C."""

import ctypes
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


class Replanner:
    """A controller that calls `sbto_replan`, with the observation as its query. `ticks` has, for each call, its code,
    its seconds and its iterations."""

    def __init__(self, folder, delay=0, seconds=0.0):
        library, source = Path(folder) / "replanner.so", Path(__file__).with_name("timed_replan.c")
        if not library.exists():
            options = "-O1", "-Wall", "-Werror", "-shared", "-fPIC", f"-I{folder}"
            subprocess.run(
                ["cc", *options, source, Path(folder) / "sbto_planner.o", "-lm", "-o", library], check=True
            )
        self._library, self._sizes, self.ticks = ctypes.CDLL(str(library)), constants(Path(folder)), []
        self._workspace = np.empty(self._library.sbto_workspace_size(), np.uint8)
        self._options = ctypes.c_int(delay), ctypes.c_double(seconds)

    def start(self):
        memory = np.zeros(self._sizes["REPLAN_MEMORY"])

        def act(observation):
            control, record = np.full(self._sizes["CONTROLS"], np.nan), np.zeros(3)
            arrays = self._workspace, memory, np.array(observation, float), control, record
            self._library.timed_replan(*(each.ctypes for each in arrays), *self._options)
            self.ticks.append(record)
            return control

        return act
