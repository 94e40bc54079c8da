"""The results file: a line of JSON for each measurement, added as it ends, so that a command can resume."""

import json
import math
import platform
import re
import subprocess
from functools import cache
from pathlib import Path

COMMITTED = Path(__file__).with_name("results.jsonl")
VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2", "avx": "AVX", "sse2": "SSE2", "asimd": "NEON"}
"""By the CPU's flag, widest first."""


class Results:
    """The rows of one table."""

    def __init__(self, table, path=COMMITTED):
        self._table, self._path, self._origin = table, path, origin()

    def rows(self, **wanted):
        return [row for row in self._read() if _matches(row, wanted | {"table": self._table})]

    def add(self, **row):
        line = json.dumps({"table": self._table} | _rounded(row) | {"origin": self._origin}, allow_nan=False)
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


@cache
def origin():
    """The commit and the CPU. They are read once, so a commit that is made during a run does not count."""
    commit = _git("rev-parse", "--short=7", "HEAD") or "an unknown commit"
    changed = _git("status", "--porcelain", "--untracked-files=no", "--", "*.py")
    text = path.read_text() if (path := Path("/proc/cpuinfo")).exists() else ""
    model, words = re.search(r"model name\s*: (.*)", text), text.split()
    return {
        "commit": commit + " with changes" * bool(changed),
        "cpu": model[1].strip() if model else platform.machine(),
        "vectors": next((name for flag, name in VECTORS.items() if flag in words), "unknown vectors"),
    }


def add_options(parser):
    parser.add_argument("--results", type=Path, default=COMMITTED, help="another file, for a trial")
    parser.add_argument("--again", action="store_true", help="replace the rows that are already there")


def keep_apart(parser, arguments, *names):
    """Refuse to add to the page's figures if any of these options is not at its default."""
    for name in names if arguments.results.resolve() == COMMITTED.resolve() else ():
        if getattr(arguments, name) != parser.get_default(name):
            parser.error(f"a trial with --{name.replace('_', '-')} needs --results of its own")


def missing(results, again, keys):
    """Those of the `keys` that have yet to be measured."""
    for key in keys if again else ():
        results.drop(**key)
    return [key for key in keys if not results.rows(**key)]


def _git(*arguments):
    try:
        done = subprocess.run(
            ["git", *arguments], cwd=COMMITTED.parent.parent, capture_output=True, text=True
        )
    except FileNotFoundError:
        return ""
    return done.stdout.strip()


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
