"""The tables of what is trained."""

import numpy as np

from benchmarks.peers.nlp import SOLVERS
from benchmarks.peers.score import GOOD, best_known, query_costs
from benchmarks.tables.layout import cell, figure, table
from sbto_dist.plan.distinct import MOST

WAYS = {
    "ours": "ours",
    "4caabc9": "the training of 4caabc9",
    "nearest": "nearest plans",
    "untrained": "no training",
    **SOLVERS,
    "long_search": "the long search",
}
PARTS = {
    "both": "both (the default)",
    "corrector": "both, with the corrector",
    "adjoint": "the adjoint alone",
    "bridge": "the archive alone",
    "4caabc9": "release 4caabc9",
}
LAWS = {
    "sphere": ("sphere, E = 6 (1 - z^2)", "KS of z", ".3f"),
    "stiefel": ("orthonormal 4 x 2 matrices", "mean trace, of 4.097", "+.3f"),
    "poles": ("two modes on a sphere", "mass, of 0.8", "+.3f"),
    "pair": ("two modes in the plane", "mass, of 0.8", "+.3f"),
    "triple": ("three unequal modes in the plane", "worst mass", "+.3f"),
    "wells": ("32 wells in five dimensions", "worst mass, as a multiple of its own", ".2f"),
    "pillar": ("a pillar off the straight line", "mass of a route, of 0.754", "+.3f"),
    "lq": ("linear-quadratic", "worst mean or deviation, in deviations", ".3f"),
}
"""Each one's name, what its error is in, and that error's format."""
GAITS = {"ours": "ours", "untrained": "ours, untrained", "mppi": "MPPI"}
PLANNERS = {
    "ours": "ours, with no fallback",
    "connect": "RRTConnect",
    "upright": "RRTConnect, with the cup upright",
}


def families(rows):
    answers, costs, notes = [], [], []
    for family in sorted({row["family"] for row in rows}):
        own, label = [row for row in rows if row["family"] == family], family
        methods = {row["method"]: row for row in own if not row.get("seed")}
        for method, name in WAYS.items():
            for row in sorted(
                (row for row in own if row["method"] == method), key=lambda row: row.get("seed", 0)
            ):
                figures = (
                    ["it finds no first plans", "", "", "", ""] if "refused" in row else _answers(row, own)
                )
                answers.append([label, f"ours, seed {row['seed']}" if method == "ours" else name, *figures])
                label = ""
        if ours := methods.get("ours"):
            costs.append(_training(ours, methods.get("ipopt", {}).get("median")))
            if "megabytes" in ours:
                notes.append(
                    "Over 10,000 queries of `{}` the process went from {:.1f} MB, after the first thousand, "
                    "to {:.1f}.\n".format(family, *ours["megabytes"])
                )
    first = ["family", "method", "queries", "feasible", "good", "median, ms", "99th percentile, ms"]
    second = ["family", "training, s", "epochs", "IPOPT's time over ours", "a solve with no training, s"]
    second += ["queries to pay off, against that", "against IPOPT", "within 5% of the long search"]
    second += ["failures that the fallback solves", "first query, s"]
    return "\n".join([table(first, answers), table(second, costs), *notes])


def curves(rows):
    """A table for each family. A run that has reached what was asked has no later figures."""
    tables = []
    for family in sorted({row["family"] for row in rows}):
        own = sorted((row for row in rows if row["family"] == family), key=lambda row: row["seed"])
        marks, lines = sorted({point["mark"] for row in own for point in row["curve"]}), []
        for method, name in PARTS.items():
            for row in (row for row in own if row["method"] == method):
                good = {point["mark"]: f"{point['good']:.1%}" for point in row["curve"]}
                lines.append([name, row["seed"], row["setup"], *(good.get(mark, "") for mark in marks)])
        tables.append(table([f"`{family}`", "seed", "set-up, s", *(f"{mark} s" for mark in marks)], lines))
    return "\n".join(tables)


def tasks(rows):
    lines = [
        [f"`sbto {row['command']} {row['task']}`"]
        + [row[key] for key in ("seed", "seconds", "gigabytes", "epochs", "plans", "distinct", "routes")]
        + [f"{row[key]:.1%}" for key in ("feasible", "good")]
        + [figure(row[key], 4) for key in ("median", "best")]
        + [f"{cell(row, 'draws_that_differ')}" + " (the cap)" * (row.get("draws_that_differ") == MOST)]
        + [f"{row['clear_draws']} of {row['draws']}" if "draws" in row else ""]
        for row in sorted(rows, key=lambda row: (row["command"] != "train", row["task"], row["seed"]))
    ]
    header = [
        "run",
        "seed",
        "seconds",
        "GB",
        "epochs",
        "plans",
        "distinct plans",
        "routes",
        "feasible",
        "good",
    ]
    return table([*header, "median cost", "best cost", "draws that differ", "clear draws"], lines)


def laws(rows):
    lines = []
    for law, (name, measure, form) in LAWS.items():
        if own := {row["finish"]: row for row in rows if row["law"] == law}:
            lines.append([name, measure])
            for row in map(own.get, ("none", "refine")):
                errors = row and (
                    f"{error:{form}} ({seed})"
                    for seed, error in zip(row["seeds"], row["errors"], strict=True)
                )
                lines[-1] += [", ".join(errors), f"{row['seconds']:.0f}"] if row else ["", ""]
    return table(
        ["law", "error in", "the sampler's draws (seed)", "seconds", "refined (seed)", "seconds"], lines
    )


def warm(rows):
    lines = [
        [row["task"], start, run["seconds"], run["epochs"], f"{run['good']:.0%}"]
        + [figure(run[key], 4) for key in ("best", "median")]
        for row in rows
        for start, run in (("cold", row["cold"]), ("warm", row["warm"]))
    ]
    return table(["task", "start", "seconds", "epochs", "good", "best cost", "median cost"], lines)


def locomotion(rows):
    lines, speeds = [], {(row["robot"], row["seed"]): row["speed"] for row in rows if row["method"] == "ours"}
    for row in sorted(rows, key=lambda row: (row["robot"], row["seed"], list(GAITS).index(row["method"]))):
        ours = row["method"] != "ours" and speeds.get((row["robot"], row["seed"]))
        lines.append(
            [
                row["robot"],
                row["seed"],
                f"{GAITS[row['method']]} {row['tried']}".strip(),
                f"{row['seconds']:.0f}",
            ]
            + [f"{row['speed']:.2f}", f"{ours / row['speed'] - 1:z.0%}" if ours else ""]
            + ["" if share is None else f"{share:.0%}" for share in row.get("kept", [None] * 4)]
            + [cell(row, "upright", ".2f"), cell(row, "error", ".1g"), cell(row, "gigabytes", ".1f")]
        )
    header = ["robot", "seed", "method", "seconds", "m/s", "our lead", "shaken by 1e-3", "with gains"]
    return table([*header, "by 0.03", "with gains", "least upright", "replay's error", "GB"], lines)


def cup(rows):
    (row,) = rows
    lines = [
        [label, route["cost"], route["duration"], "yes" if route["converged"] else "no", route["contacts"]]
        for label, route in enumerate(row["routes"])
    ]
    header = ["route", "cost", "duration, s", "passes the optimality test", "points in contact"]
    return table(header, lines) + f"\nThe solve takes {row['seconds']:.0f} s, with compiling.\n"


def arm(rows):
    own = {row["method"]: row for row in rows}
    lines = [
        [name, f"{row['solved']} of {row['queries']}"]
        + ["" if row[key] is None else 1e3 * row[key] for key in ("median", "slow")]
        for method, name in PLANNERS.items()
        if (row := own.get(method))
    ]
    note = (
        "\nTraining for {epochs} epochs takes {training:.0f} s and the first query {first:.2g} s, with compiling. "
        "In MuJoCo, {touching} of our plans touch.\n"
    )
    header = ["planner", "unseen goals solved", "median, ms", "90th percentile, ms"]
    return table(header, lines) + (note.format(**own["ours"]) if "ours" in own else "")


def _answers(row, rows):
    shares = (f"{share:.1%}" for share in (row["solved"], _good(row, rows)))
    return [row["queries"], *shares, 1e3 * row["median"], 1e3 * row["slowest"]]


def _good(row, rows):
    """A row that does not keep its costs has the share that was judged when it was measured."""
    if "costs" not in row:
        return row["good"]
    costs = query_costs(row)
    return np.mean(np.isfinite(costs) & (costs <= GOOD * best_known(rows, len(costs))))


def _training(row, ipopt):
    ours = row["median"]

    def paid(other):
        return f"{row['training'] / (other - ours):.0f}" if other > ours else "never"

    return [
        *(row["family"], row["training"], row["epochs"], ipopt / ours if ipopt else ""),
        *(row["solve"], paid(row["solve"]), paid(ipopt) if ipopt else ""),
        *(cell(row, "near_the_search", ".1%"), "{} of {}".format(*row["fallback"]), row["first"]),
    ]
