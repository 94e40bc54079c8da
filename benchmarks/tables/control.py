"""The tables of controllers."""

import numpy as np

from benchmarks.suite_tasks import PUBLISHED
from benchmarks.tables.layout import sideways, table

METHODS = {
    "ours": "ours",
    "exact": "exact adjoint",
    "score": "score adjoint",
    "ppo": "PPO on our kernels",
    "sbx-ppo": "SBX's PPO",
    "sbx-sac": "SBX's SAC",
    "brax-ppo": "Brax's PPO",
}


def suite(rows):
    tasks, lines = _returns(rows)
    for place, name in enumerate(("SAC, published", "TD-MPC2, published")):
        lines.append([name, "", *(PUBLISHED[task][place] for task in tasks)])
    return table(["", "seconds", *tasks], lines)


def equal_time(rows):
    tasks, lines = _returns(rows)
    return table(["", "seconds", *tasks], lines)


def _returns(rows):
    """The tasks, and a line for each method and time. A cell has the mean return of each seed."""

    def cell(task, method, seconds):
        own = (row for row in rows if (row["task"], row["method"], row["seconds"]) == (task, method, seconds))
        return "; ".join(f"{np.mean(row['returns']):.0f}" for row in sorted(own, key=lambda row: row["seed"]))

    runs = sorted({(row["seconds"], [*METHODS].index(row["method"]), row["method"]) for row in rows})
    tasks = [task for task in PUBLISHED if any(row["task"] == task for row in rows)]
    return tasks, [
        [METHODS[method], seconds, *(cell(task, method, seconds) for task in tasks)]
        for seconds, _, method in runs
    ]


def go1(rows):
    lines = {
        "seconds of the whole command": "took",
        "falls in 200 runs": "falls",
        "mean miss in velocity, m/s": "miss",
        "the same, over 0.5 s after a push or a new command": "settled_miss",
        "mean miss in turning, rad/s": "turning_miss",
        "at 0.8 m/s, the lift of the lowest foot, m": "least_lift",
        "the correlation in height of diagonal feet; of left and right": "diagonals sides",
        "told to stand: the highest foot, m; the mean speed, m/s": "standing_lift standing_speed",
    }
    return sideways(["", *(f"seed {row['seed']}" for row in rows)], rows, lines)


def known(rows):
    def found(row):
        if "ratio" in row:
            return f"{row['ratio'] - 1:.2%} above Riccati's cost"
        return f"{row['succeeded']} of 100 succeed; the cart goes {row['reach']:.3f} m at most"

    return table(["plant", "seconds", "result"], [[row["task"], row["took"], found(row)] for row in rows])


def exported(rows):
    (row,) = rows
    lines = [
        ["C", row["c_us"], row["c_difference"]],
        ["ONNX Runtime", row["onnx_us"], row["onnx_difference"]],
        ["Python", row["python_us"], ""],
    ]
    return table(["", "µs for a step", "largest difference from Python"], lines)


def tracking(rows):
    lines = [
        [row["plant"], *(f"{row[key]} of {row['episodes']}" for key in ("told", "untold")), row["seconds"]]
        for row in rows
    ]
    return table(["", "succeeded", "with the delay not told", "to make the controller, s"], lines)


def predictive(rows):
    lines, names = (
        [],
        {"fatrop": "fatrop", "ours": "ours", "hurried": "ours, with a deadline of half its median"},
    )
    for row in rows:
        for key, name in names.items():
            own, codes = row[key], row[key]["codes"]
            times = 1e3 * own["median"], 1e3 * own["p99"], own["iterations"]
            cost = f"{own['cost'] / row['fatrop']['cost'] - 1:+.2%}"
            lines.append(
                [row["plant"], name, *times, cost, f"{sum(codes)}; {codes[2]}; {codes[4]}; {codes[5]}"]
            )
    header = ["", "", "median, ms", "99th percentile, ms", "iterations", "the loop's cost, against fatrop's"]
    return table([*header, "steps; no plan; late; recovering"], lines)
