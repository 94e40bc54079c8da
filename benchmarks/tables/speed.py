"""The tables of the kernels and the projector."""

from benchmarks.tables.layout import cell, sideways, table


def epoch(rows):
    lines = [[row[key] for key in ("task", "kernels", "xla", "ratio")] for row in rows]
    return table(["task", "an epoch on kernels, s", "with `SBTO_KERNELS=xla`, s", "ratio"], lines)


def projector(rows):
    (row,) = rows
    labels = {
        "ms": "recursion, ms a sample",
        "megabytes": "recursion, MB a sample",
        "dense_ms": "dense, ms a sample",
        "ratio": "dense / recursion",
    }
    lines = [[label, *(cell(size, key) for size in row["sizes"])] for key, label in labels.items()]
    header = ["T", *(size["horizon"] for size in row["sizes"])]
    return table(header, lines) + f"\nThe two agree to {row['difference']:.0e}.\n"


def kernels(rows):
    rows = sorted(rows, key=lambda row: row["robot"])
    lines = {
        "with its gradient, ms; the same step under XLA; ratio": "gradient_ms",
        "forward, ms; MuJoCo's `rollout`; ratio": "forward_ms",
        "cold compile, s; XLA; ratio": "compile",
        "warm start, s": "warm",
        "before any of these, loading the model and tracing MJX, s": "build",
    }
    return sideways(["", *(row["robot"] for row in rows)], rows, lines)
