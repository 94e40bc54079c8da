"""Runs packs of random programs until enough have been compared."""

import os
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from itertools import cycle
from unittest import mock

import jax
import numpy as np

from sbto_dist.lanes import emit, kernel
from tests.lanes.fuzz.operations import OPERATIONS
from tests.lanes.fuzz.packs import check_pack
from tests.lanes.fuzz.programs import random_program

PACK = 30
PIECE = 150
SETTINGS = ((np.float64, True), (np.float32, False), (np.float64, True), (np.float32, True))
"""The programs' floats, and whether JAX's 64-bit types are on."""


@dataclass
class Tally:
    compared: Counter = field(default_factory=Counter)
    """By precision and mode."""
    declined: int = 0
    numbers: int = 0
    excused: int = 0
    rules: set = field(default_factory=set)
    faults: list = field(default_factory=list)


def packs(seed, operations=tuple(OPERATIONS)):
    """Yield the tally so far after each pack, without end. Every operation leads a program in turn."""
    tally, leaders = Tally(), cycle(operations)
    for number, (precision, x64) in enumerate(cycle(SETTINGS)):
        rng = np.random.default_rng([seed, number])
        # These kernels are of no use again, and one with a planted fault must not be. So each has
        # its own cache, and a name that no other has in this process.
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, SBTO_CACHE_DIR=cache),
            mock.patch.object(kernel, "_version", lambda cache=cache: cache),
            # Short functions compile faster, and values then pass between pieces too.
            mock.patch.multiple(emit, WHOLE=0, PIECE=PIECE),
            jax.enable_x64(x64),
        ):
            programs = [p for _ in range(PACK) if (p := random_program(rng, precision, next(leaders)))]
            verdicts = check_pack(rng, programs)
        for program, verdict in zip(programs, verdicts, strict=True):
            if verdict is None:
                tally.declined += 1
                continue
            tally.compared[precision.__name__, program.mode] += 1
            tally.numbers += verdict.numbers
            tally.excused += verdict.excused
            tally.rules |= verdict.rules
            place = f"seed {seed}, pack {number}, {program.mode} of {program.names}"
            tally.faults += [f"{place}: {fault}" for fault in verdict.faults]
        yield tally
