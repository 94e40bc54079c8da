"""The sampler's error on laws that are known exactly, before and after the refinement."""

import argparse
import itertools
import time

import sbto_dist as sbto
from benchmarks.common import row
from sbto_dist.runs.config_files import parse_assignments
from tests.known_laws import LAWS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", default=list(LAWS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    parser.add_argument("--finishes", nargs="+", default=["none", "refine"])
    arguments = parser.parse_args()
    row("law", "measure", "finish", "seed", "error", "seconds")
    for name, finish, seed in itertools.product(arguments.laws, arguments.finishes, arguments.seeds):
        law, keys, began = LAWS[name], parse_assignments(arguments.set), time.perf_counter()
        run = sbto.sample if isinstance(law.subject, sbto.Target) else sbto.solve
        result = run(
            law.subject, samples=20_000, seed=seed, temperature=law.temperature, finish=finish, config=keys
        )
        row(name, law.measure, finish, seed, f"{law.error(result):.3f}", round(time.perf_counter() - began))


if __name__ == "__main__":
    main()
