"""What each part of a family's training is worth: the share of good plans against CPU time, beside release 4caabc9."""

import argparse
import json
import tempfile
from contextlib import nullcontext
from pathlib import Path

from benchmarks.common import ROOT, ask, release, use_one_core
from benchmarks.families import QUERIES, QUERY_SEED
from benchmarks.peers.score import GOOD, best_known
from benchmarks.results import Results, add_options, missing

RELEASE = "4caabc9"
METHODS = {
    "both": {},
    "corrector": {"corrector": True},
    "adjoint": {"matching": "adjoint"},
    "bridge": {"matching": "bridge"},
    RELEASE: {},
}
MARKS = (5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 224)
"""The CPU seconds at which the planner is tried."""
PLANS = {
    "doors": {"marks": MARKS, "enough": 0.98, "queries": QUERIES},
    "parking": {"marks": MARKS[4:9:2], "enough": 2, "queries": QUERIES},
    "windows": {"marks": MARKS[6:11:2], "enough": 2, "queries": 64},
}
"""Training stops at the last mark, or once the share is enough."""


def measure(family, method, seed, best):
    order = PLANS[family] | {
        "family": family,
        "seed": seed,
        "config": METHODS[method],
        "query_seed": QUERY_SEED,
    }
    order["good"] = [GOOD * cost for cost in best[: order["queries"]]]
    with (
        release(RELEASE) if method == RELEASE else nullcontext(ROOT) as root,
        tempfile.TemporaryDirectory() as folder,
    ):
        script = Path(__file__).with_name("curve_of_one.py")
        return ask("-P", script, json.dumps(order), folder, PYTHONPATH=str(root))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=list(PLANS), choices=PLANS)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--core", type=int, help="by default the last")
    add_options(parser)
    arguments = parser.parse_args()
    use_one_core(arguments.core)
    results = Results("curves", arguments.results)
    for family in arguments.families:
        if not (judges := Results("families").rows(family=family)):
            parser.error(f"the best costs of {family} are not known: run benchmarks.families first")
        methods = [method for method in arguments.methods if method != RELEASE or family != "windows"]
        keys = [
            {"family": family, "method": method, "seed": seed}
            for seed in arguments.seeds
            for method in methods
        ]
        for key in missing(results, arguments.again, keys):
            results.add(**key, **measure(**key, best=best_known(judges, QUERIES)))


if __name__ == "__main__":
    main()
