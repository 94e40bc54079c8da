"""Write the tables of docs/benchmarks.md, between their markers, from the results file."""

import argparse
import math
import re
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks.classics import FEW, MANY
from benchmarks.common import ROOT
from benchmarks.peers.nlp import SOLVERS
from benchmarks.peers.score import best_cost, time_to_best
from benchmarks.peers.settings import METHODS, TASKS
from benchmarks.results import COMMITTED, Results
from sbto_dist.plan.routes import MOST_ROUTES

PAGE = ROOT / "docs/benchmarks.md"
MARKERS = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
WAYS = {
    "ours": "ours",
    "adjoint": "ours, by adjoint matching",
    "nearest": "nearest plans",
    "untrained": "no training",
    **SOLVERS,
    "long_search": "the long search",
}
NOT_MEASURED = "The results file has no rows for this table.\n"


def classics(rows):
    lines = []
    for row in rows:
        ours, optimum = row["ours"], row["optimum"]
        times = ours["seconds"], ours["seconds"] / FEW, ours["seconds_for_many"] / MANY
        lines.append(
            [row["problem"], _excess(ours["cost"], optimum), f"{ours['converged']:.0%}"]
            + [_figure(1e3 * seconds) for seconds in times]
            + [_attempt(row[solver], optimum) for solver in SOLVERS]
        )
    header = ["problem", "ours, above the optimum", "converged", f"{FEW} plans, ms", "ms a plan"]
    header += [f"ms a plan, of {MANY}", *(f"{name}, ms (above the optimum)" for name in SOLVERS.values())]
    means = []
    for solver, name in SOLVERS.items():
        attempts = [(row["ours"], row[solver].get("hinted", row[solver])) for row in rows]
        if pairs := [(ours, theirs["seconds"]) for ours, theirs in attempts if theirs["solved"]]:
            few, many = (
                geometric_mean(ours[key] / theirs for ours, theirs in pairs)
                for key in ("seconds", "seconds_for_many")
            )
            means.append([name, f"{len(pairs)} of {len(rows)}", few, FEW / few, MANY / many])
    ratios = ["geometric means, against", "problems", f"time of our {FEW} plans over its one"]
    ratios += ["our plans a second over its", f"the same, of {MANY}"]
    return _table(header, lines) + "\n" + _table(ratios, means)


def peers(rows):
    lines = []
    for task in TASKS:
        played, label = [row for row in rows if row["task"] == task], task
        best = min((best_cost(row["records"]) for row in played), default=math.inf)
        for method, tried in dict.fromkeys(_variants(played)):
            own = [row for row in played if (row["method"], _tried(row)) == (method, tried)]
            routes = median(row["routes"] for row in own)
            lines.append(
                [
                    label,
                    f"{METHODS[method]} {tried}".strip(),
                    reached([time_to_best(row["records"], best) for row in own]),
                    _figure(median(best_cost(row["records"]) for row in own), 4),
                    f"{routes:g}" + " (the cap)" * (routes >= MOST_ROUTES),
                    f"{median(row['good'] / row['plans'] for row in own):.0%}",
                    *(median(row[key] for row in own) for key in ("plans", "epochs", "seconds")),
                    max(row["compiling"] for row in own),
                ]
            )
            label = ""
    header = ["task", "method", "seconds to the best known cost", "best cost", "routes", "good", "plans"]
    return _table([*header, "epochs", "seconds", "compiling, s"], lines)


def reached(times):
    """From each seed's time to the best known cost: their median, and how many seeds have none."""
    finite = [seconds for seconds in times if seconds < math.inf]
    if not finite:
        return "never"
    missed = len(times) - len(finite)
    return _figure(median(finite), 2) + f"; never in {missed} of {len(times)}" * bool(missed)


def startup(rows):
    (row,) = rows
    before, now = row["before"], row["now"]
    labels = {
        "first": "a first solve, with an empty cache, s",
        "second": "a second process, with that cache, s",
        "warm": "a warm solve, s",
    }
    lines = [[label, before[key], now[key], before[key] / now[key]] for key, label in labels.items()]
    lines.append(["routes", before["routes"], now["routes"], ""])
    lines.append(["best cost", _figure(before["cost"], 5), _figure(now["cost"], 5), ""])
    lines.append(["the last check's share of a warm solve", "", f"{now['check']:.1%}", ""])
    return _table(["", f"release {row['release']}", "now", "times as fast"], lines)


def growth(rows):
    lines = []
    for name in dict.fromkeys(row["problem"] for row in rows):
        own = sorted((row for row in rows if row["problem"] == name), key=lambda row: row["steps"])
        for row in own:
            figures = [
                _figure(row[key]) + f" ({row[key] / own[0][key]:.1f}x)" * (row is not own[0])
                for key in ("seconds", "megabytes", "first_megabytes")
            ]
            outcome = _figure(row["cost"], 5), f"{row['converged']:.0%}"
            lines.append([name * (row is own[0]), row["steps"], *figures, *outcome])
    return _table(
        ["problem", "steps", "seconds", "MB", "MB of a first solve", "best cost", "converged"], lines
    )


def tasks(rows):
    header = ["task", "seed", "seconds", "GB", "epochs", "plans", "distinct plans", "routes"]
    lines = [
        [
            row[key]
            for key in ("task", "seed", "seconds", "gigabytes", "epochs", "plans", "distinct", "routes")
        ]
        + [f"{row[key]:.1%}" for key in ("feasible", "good")]
        + [_figure(row[key], 4) for key in ("median", "best")]
        for row in rows
    ]
    return _table([*header, "feasible", "good", "median cost", "best cost"], lines)


def traps(rows):
    lines = []
    for scene in dict.fromkeys(row["scene"] for row in sorted(rows, key=lambda row: row["scene"])):
        own = [row for row in rows if row["scene"] == scene]
        ours, published = [row["ours"] for row in own], own[0]["published"]
        duration, trained = (
            median(run["duration"] for run in ours),
            [row["trained"] for row in own if "trained" in row],
        )
        lines.append(
            [
                scene,
                f"{sum(run['passed'] for run in ours)} of {len(ours)}",
                *(f"{duration:.4g}", f"{published:g}", f"{duration / published:.3f}"),
                *(_figure(median(run[key] for run in ours), 2) for key in ("first", "seconds")),
                ", ".join(f"{run['duration']:.4g} in {run['seconds']:.0f} s" for run in trained),
                *(_durations([row[peer] for row in own if peer in row]) for peer in ("sst", "ipopt")),
            ]
        )
    header = ["scene", "passed", "duration", "iDb-A*", "ratio", "first plan, s", "in all, s", "with training"]
    return _table([*header, "SST", "IPOPT"], lines)


def families(rows):
    answers, costs = [], []
    for row in rows:
        methods, label = row["methods"], row["family"]
        for method, name in WAYS.items():
            if own := methods.get(method):
                shares = [f"{own[key]:.1%}" for key in ("solved", "good")]
                answers.append(
                    [label, name, own["queries"], *shares, 1e3 * own["median"], 1e3 * own["slowest"]]
                )
                label = ""
        ours, ipopt = methods["ours"]["median"], methods["ipopt"]["median"]
        paid = [f"{row['training'] / (other - ours):.0f}" for other in (row["solve"], ipopt)]
        rescued = "{} of {}".format(*row["fallback"])
        costs.append(
            [
                row["family"],
                row["training"],
                row["epochs"],
                ipopt / ours,
                row["solve"],
                *paid,
                rescued,
                row["first"],
            ]
        )
    header = ["family", "training, s", "epochs", "IPOPT's time over ours", "a solve with no training, s"]
    header += [
        "queries to pay off, against that",
        "against IPOPT",
        "failures that the fallback solves",
        "first query, s",
    ]
    memory = [
        f"Over 10,000 queries of `{row['family']}` the process went from {row['megabytes'][0]:.1f} MB, "
        f"after the first thousand, to {row['megabytes'][1]:.1f}.\n"
        for row in rows
        if "megabytes" in row
    ]
    first = _table(
        ["family", "method", "queries", "feasible", "good", "median, ms", "99th percentile, ms"], answers
    )
    return "\n".join([first, _table(header, costs), *memory])


def mazes(rows):
    lines = []
    for walls, winding in dict.fromkeys((row["walls"], row["winding"]) for row in rows):
        own = [row for row in rows if (row["walls"], row["winding"]) == (walls, winding)]
        ratios = [row["best"] / row["reference"] for row in own]
        lines.append(
            [
                *(
                    walls,
                    "winding" if winding else "with loops",
                    len(own),
                    sum(ratio <= 1.02 for ratio in ratios),
                ),
                f"{min(ratios):.3f} to {max(ratios):.3f}",
                *(f"{min(row[key] for row in own):.1%}" for key in ("feasible", "clear")),
                _figure(median(row["seconds"] for row in own), 2),
            ]
        )
    header = [
        "walls",
        "maps",
        "count",
        "within 2%",
        "best cost over the reference",
        "least feasible",
        "least clear",
    ]
    return _table([*header, "seconds"], lines)


def pillars(rows):
    lines = [[row["seed"], ", ".join(f"{share:.0%}" for share in row["shares"])] for row in rows]
    return _table(["seed", "shares of the six routes"], lines)


TABLES = {
    table.__name__: table
    for table in (classics, peers, startup, growth, tasks, families, traps, mazes, pillars)
}


def render(page, path=COMMITTED):
    """The text of the `page`, with every table as the results file has it."""

    def filled(match):
        rows = Results(match[2], path).rows()
        return f"{match[1]}\n{TABLES[match[2]](rows) if rows else NOT_MEASURED}\n{match[3]}"

    return MARKERS.sub(filled, page)


def _variants(rows):
    return [(method, _tried(row)) for method in METHODS for row in rows if row["method"] == method]


def _tried(row):
    return ", ".join(f"{key}={value}" for key, value in row["tried"].items())


def _attempt(attempt, optimum):
    if attempt["solved"]:
        return f"{_figure(1e3 * attempt['seconds'])} ({_excess(attempt['cost'], optimum)})"
    second = f"; with a hint, {_attempt(attempt['hinted'], optimum)}" if "hinted" in attempt else ""
    return f"fails ({attempt['status']}){second}"


def _durations(found):
    solved = [duration for duration in found if duration is not None]
    return f"{len(solved)} of {len(found)}" + (f": {median(solved):.3g}" if solved else "")


def _excess(cost, optimum):
    return f"{(cost - optimum) / abs(optimum):+z.2%}"


def _figure(value, digits=3):
    if value is None or not math.isfinite(value):
        return "none"
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def _table(header, lines):
    def line(cells):
        return "| " + " | ".join(_figure(c) if isinstance(c, float) else str(c) for c in cells) + " |\n"

    return line(header) + "|---" * len(header) + "|\n" + "".join(map(line, lines))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, help="print the tables of this file, and write nothing")
    path = parser.parse_args().results
    if path is None:
        PAGE.write_text(render(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
        return
    for name, table in TABLES.items():
        if rows := Results(name, path).rows():
            print(table(rows))


if __name__ == "__main__":
    main()
