"""Write the tables of docs/benchmarks.md, between their markers, from the results file."""

import argparse
from pathlib import Path

from benchmarks.results import Results
from benchmarks.tables import PAGE, TABLES, block, render


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, help="print the tables of this file, and write nothing")
    path = parser.parse_args().results
    if path is None:
        PAGE.write_text(render(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
        return
    for name in TABLES:
        if Results(name, path).rows():
            print(block(name, path))


if __name__ == "__main__":
    main()
