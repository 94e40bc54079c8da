"""The tables of continuous time and of closed loops."""

from benchmarks.tables.layout import figure, table
from tests.random_odes import PROMISED


def truth(rows):
    lines = []
    for kind in [*dict.fromkeys(row["kind"] for row in sorted(rows, key=lambda row: row["seed"])), "all"]:
        own = [row for row in rows if kind in (row["kind"], "all")]
        solved = [row for row in own if "refused" not in row]
        misses = [1.0 if row["miss"] is None else row["miss"] for row in solved if not row["warned"]]
        finer = [row for row in solved if (row["method"], row["substeps"]) != ("rk4", 1)]
        counts = [len(own), len(solved), len(finer), sum(row["method"] == "implicit" for row in solved)]
        counts += [len(solved) - len(misses), sum(miss > PROMISED for miss in misses)]
        lines.append([kind.replace("_", " "), *counts, f"{100 * max(misses, default=0):.2g}%"])
    header = ["kind", "problems", "solved", "refined", "implicit", "warned", "off with no warning"]
    return table([*header, "worst miss with no warning"], lines)


def overhead(rows):
    lines = [
        [
            row["problem"],
            row["samples"],
            row["substeps"],
            1e3 * row["before"],
            1e3 * row["now"],
            figure(row["now"] / row["before"]),
        ]
        for row in rows
    ]
    return table(["problem", "samples", "substeps", "before, ms", "now, ms", "ratio"], lines)


def loops(rows):
    keys = ("loop", "noise", "runs", "arrived", "ticks", "recovered", "searched")
    header = [*keys[:5], "past a constraint", "searched", "refused"]
    return table(header, [[*(row[key] for key in keys), len(row["refusals"])] for row in rows])
