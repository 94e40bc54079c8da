"""The sampler's error on laws that are known exactly, before and after the refinement."""

import argparse

import sbto_dist as sbto
from benchmarks.common import timed
from benchmarks.results import Results, add_options, keep_apart, missing
from sbto_dist.runs.config_files import parse_assignments
from tests.known_laws import LAWS


def measure(name, finish, arguments):
    law, errors, times = LAWS[name], [], []
    run = sbto.sample if isinstance(law.subject, sbto.Target) else sbto.solve
    keywords = {"samples": arguments.samples, "temperature": law.temperature, "finish": finish}
    for seed in arguments.seeds:
        seconds, result = timed(
            run, law.subject, seed=seed, config=parse_assignments(arguments.set), **keywords
        )
        errors.append(float(law.error(result)))
        times.append(seconds)
    return {"seeds": arguments.seeds, "errors": errors, "seconds": max(times)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laws", nargs="+", default=list(LAWS), choices=LAWS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="one row holds them all")
    parser.add_argument("--finishes", nargs="+", default=["none", "refine"], choices=["none", "refine"])
    parser.add_argument("--samples", type=int, default=20_000, help="for a trial")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="for a trial")
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "samples", "set")
    results = Results("laws", arguments.results)
    keys = [{"law": name, "finish": finish} for name in arguments.laws for finish in arguments.finishes]
    for key in missing(results, arguments.again, keys):
        results.add(**key, **measure(*key.values(), arguments))


if __name__ == "__main__":
    main()
