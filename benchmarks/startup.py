"""The README's problem, here and in an earlier release: a first solve, a second process, and a warm solve."""

import argparse
import json
import re
import tempfile

from benchmarks.common import ROOT, ask, release, use_one_core
from benchmarks.results import Results, add_options, missing

RELEASE = "636f7c5"


def readme_problem():
    """The code of its first example, up to the solve."""
    return re.search(r"```python\n(.*?)^result =", (ROOT / "README.md").read_text("utf-8"), re.S | re.M)[1]


def measure(root):
    with tempfile.TemporaryDirectory() as cache:
        first, second = (
            ask(
                *(
                    "-P",
                    ROOT / "benchmarks/first_solves.py",
                    json.dumps([str(root), readme_problem(), repeat]),
                ),
                PYTHONPATH=str(root),
                SBTO_CACHE_DIR=cache,
            )
            for repeat in (False, True)
        )
    return second | {"first": first["first"], "second": second["first"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser)
    arguments = parser.parse_args()
    use_one_core()
    results = Results("startup", arguments.results)
    for key in missing(results, arguments.again, [{"release": RELEASE}]):
        with release(RELEASE) as old:
            results.add(**key, before=measure(old), now=measure(ROOT))


if __name__ == "__main__":
    main()
