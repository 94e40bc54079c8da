"""The tables of quick solves."""

import math
from statistics import geometric_mean, median

from benchmarks.classics import STARTS
from benchmarks.peers.nlp import SOLVERS
from benchmarks.peers.score import best_cost, time_to_best
from benchmarks.peers.settings import METHODS, TASKS
from benchmarks.tables.layout import cell, figure, table
from sbto_dist.plan.routes import MOST_ROUTES


def classics(rows):
    lines, means = [], []
    for row in rows:
        ours, optimum = row["ours"], row["optimum"]
        one = _timed(ours["seconds_for_one"], ours["cost_of_one"], optimum)
        alone = (
            1e3 * ours["seconds_in_solver"],
            _timed(ours["seconds_from_guess"], ours["cost_from_guess"], optimum),
        )
        many = (
            _timed(ours["seconds"], ours["cost"], optimum),
            f"{ours['converged']:.0%}",
            cell(ours, "distinct"),
        )
        lines.append(
            [row["problem"], *many, one, *alone, *(_attempt(row[solver], optimum) for solver in SOLVERS)]
        )
    for solver, name in SOLVERS.items():
        attempts = [(row["ours"], row[solver].get("hinted", row[solver])) for row in rows]
        if pairs := [(ours, theirs["seconds"]) for ours, theirs in attempts if theirs["solved"]]:
            keys = "seconds", "seconds_for_one", "seconds_in_solver", "seconds_from_guess"
            figures = [geometric_mean([ours[key] / theirs for ours, theirs in pairs]) for key in keys]
            means.append([name, f"{len(pairs)} of {len(rows)}", *figures])
    header = ["problem", f"our {STARTS} starts, ms", "converged", "distinct plans", "our one plan, ms"]
    header += [f"our solver on {STARTS}, ms", "our solver from their guess, ms"]
    header += [f"{name}, ms" for name in SOLVERS.values()]
    ratios = [
        "our time over one solve of",
        "problems",
        f"{STARTS} starts",
        "one plan",
        f"the solver on {STARTS}",
    ]
    ratios += ["the solver from their guess"]
    return table(header, lines) + "\n" + table(ratios, means)


def prepared(rows):
    """Each peer from the usual guess, with hints if it needs them; and from the plan that ours begins with."""
    lines, ratios = [], []
    for row in rows:
        ours, line, shares = row["ours"], [row["problem"]], []
        for count, solver in (("_one", "fatrop"), ("", "ipopt")):
            seconds, cost = ours[f"prepared{count}"], ours["prepared_cost" + "_of_one" * bool(count)]
            tries = row[solver].get("hinted", row[solver]), row[solver]["from_ours"]
            line += [_timed(seconds, cost, row["optimum"])]
            line += [1e3 * each["seconds"] if each["solved"] else "fails" for each in tries]
            shares += [seconds / each["seconds"] if each["solved"] else None for each in tries]
        lines.append(line)
        ratios.append(shares)
    means = [geometric_mean([*filter(None, each)]) for each in zip(*ratios, strict=True)]
    lines.append(["ours over the peer's, geometric mean", "", *means[:2], "", *means[2:]])
    header = ["one sample, ms", "fatrop", "from our plan", f"{STARTS} samples, ms", "IPOPT", "from our plan"]
    return table(["problem", *header], lines)


def race(rows):
    lines = [
        [
            f"ours, seed {row['seed']}"
            if row["method"] == "ours"
            else row["method"].replace("ipopt", "IPOPT"),
            row["seconds"],
        ]
        + [figure(row["cost"], 5) if row["cost"] else "no plan"]
        + [figure(row[key], 5) if key in row else "" for key in ("miss", "turn", "defect")]
        for row in rows
    ]
    replayed = "furthest from a waypoint, m", "share of a rate's limit", "largest error of a step"
    return table(["method", "solving, s", "race, s", *replayed], lines)


def phases(rows):
    lines = [[row["phases"], 1e3 * row["seconds"], row["megabytes"], row["compiling"]] for row in rows]
    return table(
        ["phases", "an iteration, ms", "peak memory, MB", "the first call, with a cold cache, s"], lines
    )


def unseen(rows):
    lines = []
    for kind in [*dict.fromkeys(row["kind"] for row in rows), "all"]:
        own = [row for row in rows if kind in (row["kind"], "all")]
        ratios = [(row["ours"] or math.inf) / row["ipopt"] for row in own if row["ipopt"]]
        counts = [sum(ratio < limit for ratio in ratios) for limit in (math.inf, 1.01, 0.99)]
        alone = sum(bool(row["ours"] and not row["ipopt"]) for row in own)
        lines.append([kind, len(own), len(ratios), *counts, figure(max(ratios, default=None), 4), alone])
    header = ["kind", "problems", "IPOPT solves", "of those, we solve", "at most 1% dearer"]
    return table([*header, "over 1% cheaper", "worst cost over IPOPT's", "only we solve"], lines)


def held_out(rows):
    return unseen(rows)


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
                    figure(median(best_cost(row["records"]) for row in own), 4),
                    f"{routes:g}" + " (the cap)" * (routes >= MOST_ROUTES),
                    f"{median(row['good'] / row['plans'] for row in own):.0%}",
                    *(median(row[key] for row in own) for key in ("plans", "epochs", "seconds")),
                    max(row["compiling"] for row in own),
                ]
            )
            label = ""
    header = ["task", "method", "seconds to the best known cost", "best cost", "routes", "good", "plans"]
    return table([*header, "epochs", "seconds", "compiling, s"], lines)


def reached(times):
    """From each seed's time to the best known cost: their median, and how many seeds have none."""
    finite = [seconds for seconds in times if seconds < math.inf]
    if not finite:
        return "never"
    missed = len(times) - len(finite)
    return figure(median(finite), 2) + f"; never in {missed} of {len(times)}" * bool(missed)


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
    lines.append(["best cost", figure(before["cost"], 5), figure(now["cost"], 5), ""])
    lines.append(["the last check's share of a warm solve", "", f"{now['check']:.1%}", ""])
    return table(["", f"release {row['release']}", "now", "times as fast"], lines)


def growth(rows):
    lines = []
    for name in dict.fromkeys(row["problem"] for row in rows):
        own = sorted((row for row in rows if row["problem"] == name), key=lambda row: row["steps"])
        for row in own:
            figures = [
                figure(row[key]) + f" ({row[key] / own[0][key]:.1f}x)" * (row is not own[0])
                for key in ("seconds", "megabytes", "first_megabytes")
            ]
            outcome = figure(row["cost"], 5), f"{row['converged']:.0%}"
            lines.append([name * (row is own[0]), row["steps"], *figures, *outcome])
    return table(
        ["problem", "steps", "seconds", "MB", "MB of a first solve", "best cost", "converged"], lines
    )


def traps(rows):
    lines = []
    for scene in sorted({row["scene"] for row in rows}):
        own = [row for row in rows if row["scene"] == scene]
        ours, trained, sst, ipopt = (
            [row for row in own if row["method"] == method] for method in ("ours", "trained", "sst", "ipopt")
        )
        if not ours:
            continue
        duration, published = median(run["duration"] for run in ours), own[0]["published"]
        lines.append(
            [
                scene,
                f"{sum(run['passed'] for run in ours)} of {len(ours)}",
                *(f"{duration:.4g}", f"{published:g}", f"{duration / published:.3f}"),
                *(figure(median(run[key] for run in ours), 2) for key in ("first", "seconds")),
                ", ".join(f"{run['duration']:.4g} in {run['seconds']:.0f} s" for run in trained),
                *map(_durations, (sst, ipopt)),
            ]
        )
    header = ["scene", "passed", "duration", "iDb-A*", "ratio", "first plan, s", "in all, s", "with training"]
    return table([*header, "SST", "IPOPT"], lines)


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
                figure(median(row["seconds"] for row in own), 2),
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
    return table([*header, "seconds"], lines)


def pillars(rows):
    lines = [[row["seed"], ", ".join(f"{share:.0%}" for share in row["shares"])] for row in rows]
    return table(["seed", "shares of the six routes"], lines)


def _variants(rows):
    return [(method, _tried(row)) for method in METHODS for row in rows if row["method"] == method]


def _tried(row):
    return ", ".join(f"{key}={value}" for key, value in row["tried"].items())


def _attempt(attempt, optimum):
    if attempt["solved"]:
        return _timed(attempt["seconds"], attempt["cost"], optimum)
    second = f"; with a hint, {_attempt(attempt['hinted'], optimum)}" if "hinted" in attempt else ""
    return f"fails ({attempt['status']}){second}"


def _timed(seconds, cost, optimum):
    return f"{figure(1e3 * seconds)} ({(cost - optimum) / abs(optimum):+z.2%})"


def _durations(runs):
    if not runs:
        return ""
    solved = [run["duration"] for run in runs if run["duration"] is not None]
    count = f"{len(solved)} of {len(runs)} in {figure(median(run['seconds'] for run in runs), 2)} s"
    return count + (f": {median(solved):.3g}" if solved else "")
