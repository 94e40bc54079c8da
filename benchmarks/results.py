"""The results file: a line of JSON for each measurement, added as it ends, so that a command can resume."""

import json
import math
from pathlib import Path

COMMITTED = Path(__file__).with_name("results.jsonl")


class Results:
    """The rows of one table."""

    def __init__(self, table, path=COMMITTED):
        self._table, self._path = table, path

    def rows(self, **wanted):
        return [row for row in self._read() if _matches(row, wanted | {"table": self._table})]

    def add(self, **row):
        line = json.dumps({"table": self._table} | _rounded(row), allow_nan=False)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        # One appended write, so that processes side by side do not mix their lines.
        with self._path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")
        print(line, flush=True)

    def drop(self, **wanted):
        if dropped := self.rows(**wanted):
            kept = [json.dumps(row) + "\n" for row in self._read() if row not in dropped]
            self._path.write_text("".join(kept), encoding="utf-8")

    def _read(self):
        lines = self._path.read_text(encoding="utf-8").splitlines() if self._path.exists() else []
        return [json.loads(line) for line in lines]


def add_options(parser):
    parser.add_argument("--results", type=Path, default=COMMITTED, help="another file, for a trial")
    parser.add_argument("--again", action="store_true", help="replace the rows that are already there")


def missing(results, again, keys):
    """Those of the `keys` that have yet to be measured."""
    for key in keys if again else ():
        results.drop(**key)
    return [key for key in keys if not results.rows(**key)]


def _matches(row, wanted):
    return all(row.get(key) == value for key, value in wanted.items())


def _rounded(value):
    """To seven figures. JSON has no NaN or infinity, so those become None."""
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value
