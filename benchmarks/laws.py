"""The sampler's error on laws that are known exactly, before and after the refinement."""

import argparse
import time

import numpy as np

import sbto_dist as sbto
from actors.process import use_compilation_cache
from benchmarks.common import row
from sbto_dist.training.config_files import parse_assignments
from tests.known_laws import LAWS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", default=list(LAWS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    parser.add_argument("--unrefined", action="store_true", help="leave the refinement out")
    arguments = parser.parse_args()
    use_compilation_cache()
    row("law", "measure", "seed", "unrefined", "seconds", "refined", "seconds, training included")
    for name in arguments.laws:
        law = LAWS[name]
        run = sbto.sample if isinstance(law.subject, sbto.Target) else sbto.solve
        for seed in arguments.seeds:
            keywords = {"samples": 20_000, "seed": seed, "temperature": law.temperature}
            keywords["config"], began = parse_assignments(arguments.set), time.perf_counter()
            drawn = run(law.subject, finish="none", **keywords)
            figures = [law.error(drawn), round(time.perf_counter() - began)]
            if not arguments.unrefined:
                refined = run(law.subject, finish="refine", epochs=0, warm_start=drawn, **keywords)
                figures += [law.error(refined), round(time.perf_counter() - began)]
            row(name, law.measure, seed, *np.round(figures, 3).tolist())


if __name__ == "__main__":
    main()
