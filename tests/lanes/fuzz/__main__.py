"""`make fuzz`: random programs on the kernels against JAX, first with planted faults and then without."""

import argparse
import gc
import os
import sys
import time

from actors.process import ONE_THREAD

os.environ.update(ONE_THREAD)

import jax

from sbto_dist.lanes.flatten import RULES
from tests.lanes.fuzz.campaign import packs
from tests.lanes.fuzz.faults import FAULTS

PATIENCE = 2000
"""The number of programs within which a planted fault must show."""


def compare(seed, count):
    start, shown, reported = time.monotonic(), 0, 0
    for number, tally in enumerate(packs(seed)):
        if number % 10 == 0:
            # What survives is mostly JAX's caches, which are slow to search for cycles again.
            gc.collect()
            gc.freeze()
        for fault in tally.faults[shown:]:
            print(fault, flush=True)
        shown, done = len(tally.faults), tally.compared.total()
        if done >= min(reported + 2000, count):
            reported = done
            print(
                f"{done} programs compared, {tally.declined} declined, {shown} disagreements, "
                f"{time.monotonic() - start:.0f} s",
                flush=True,
            )
        if done >= count:
            break
    print(", ".join(f"{' '.join(key)}: {n}" for key, n in sorted(tally.compared.items())))
    print(f"{tally.numbers} numbers, of which {tally.excused} fall under a stated difference")
    if missed := RULES.keys() - tally.rules:
        print(f"rules that no program used: {sorted(missed)}")
    return not tally.faults and not missed


def finds(plant, seed):
    with plant():
        tally = next(t for t in packs(seed) if t.faults or t.compared.total() >= PATIENCE)
    outcome = (
        f"found within {tally.compared.total()} programs\n  {tally.faults[0]}" if tally.faults else "MISSED"
    )
    print(f"planted fault {plant.__name__}: {outcome}", flush=True)
    return bool(tally.faults)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.lanes.fuzz", description=__doc__)
    parser.add_argument("--programs", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    gc.set_threshold(200_000)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    # Both see the same programs, so if all agree without a planted fault, it was the cause.
    found = [finds(plant, options.seed) for plant in FAULTS]
    sys.exit(not (compare(options.seed, options.programs) and all(found)))
