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


def _query_cells(own, released):
    shares = (f"{own[name]:.1%}" for name in ("solved", "good"))
    return *shares, 1e3 * own["median"], 1e3 * own["slowest"], released / own["median"]


def queries(rows):
    lines = [
        [row["family"] * (not place), way, *_query_cells(own, row["ways"]["4caabc9"]["median"])]
        for row in rows
        for place, (way, own) in enumerate(row["ways"].items())
    ]
    deadlines = [
        [
            row["family"],
            *(1e3 * row["deadline"][name] for name in ("seconds", "iteration", "past")),
            row["deadline"]["solved"],
            row["deadline"]["false"],
        ]
        for row in rows
    ]
    header = [
        "family",
        "deadline, ms",
        "an iteration, ms",
        "past it at the 99.9th percentile, ms",
        "plans",
        "that JAX finds infeasible",
    ]
    return (
        table(
            [
                "family",
                "way",
                "feasible",
                "good",
                "median, ms",
                "99th percentile, ms",
                "4caabc9's time over it",
            ],
            lines,
        )
        + "\nWith the median time as the deadline, for 10,000 queries from C, or for `windows` 1,000:\n\n"
        + table(header, deadlines)
    )
