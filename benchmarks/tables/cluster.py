"""The tables of runs on Ray."""

import numpy as np

from benchmarks.tables.layout import figure, sideways, table
from sbto_dist.report.sweep_table import SweepRow, time_exponent

VICTIMS = {
    "RolloutWorker": "of a worker",
    "LearnerActor": "the learner",
    "driver": "the driver",
    "node": "a node",
}


def scaling(rows):
    def cells(row):
        (one, two), clocks, parts = row["measured"], row["clocks"], row["parts"]
        # Here the driver and the learner share the two cores with the workers.
        predicted, limit = max(clocks[1], row["busy"] / 2), max(parts, key=parts.get)
        simulated = [clocks[0] / clock for clock in clocks[2:]]
        share = f"{limit}, {parts[limit] / clocks[-1]:.0%}"
        return [
            row["reached"],
            row["start"],
            one,
            one / two,
            f"{predicted / two - 1:+.0%}",
            f"{predicted * one / clocks[0] / two - 1:+.0%}",
            *simulated,
            share,
        ]

    labels = [
        "the quality took",
        "starting and warming up, not counted, s",
        "one worker, s",
        "two, times as quick",
    ]
    labels += ["the simulation's error for two", "the same, with its pace set by the one worker"]
    labels += [f"simulated: {count}, times as quick" for count in rows[0]["workers"][2:]]
    labels += [f"simulated: most of the time of {rows[0]['workers'][-1]} is in"]
    return table(["", *(row["job"] for row in rows)], map(list, zip(labels, *map(cells, rows), strict=True)))


def population(rows):
    groups = {}
    for row in sorted(rows, key=lambda row: row["seed"]):
        groups.setdefault((row["task"], row["members"], row["cores"]), []).append(row)

    def cells(own):
        means = [np.mean(row["returns"]) for row in own]
        return "; ".join(map(figure, means)), np.median(means), np.median([row["epochs"] for row in own])

    header = ["task", "members", "cores", "each seed's return", "the median", "a member's epochs"]
    return table(header, [[*key, *cells(own)] for key, own in groups.items()])


def horizons(rows):
    rows = sorted(rows, key=lambda row: row["horizon"])
    exponent = time_exponent([SweepRow(row["horizon"], 0, "done", row["seconds"]) for row in rows])
    note = "" if exponent is None else f"\nThe fitted exponent of an epoch's time is {exponent:.2f}.\n"
    lines = {"seconds an epoch": "seconds", "peak memory, MB": "megabytes"}
    return sideways(["T", *(row["horizon"] for row in rows)], rows, lines) + note


def memory(rows):
    rows = sorted(rows, key=lambda row: row["epochs"])
    return sideways(["epochs", *(row["epochs"] for row in rows)], rows, {"peak memory, GB": "gigabytes"})


def kills(rows):
    lines = [
        [row["run"], row["seed"], row["kills"]]
        + [row["victims"].get(victim, 0) for victim in VICTIMS]
        + ["yes" if row["same"] else "no"]
        for row in rows
    ]
    return table(["run", "seed", "kills", *VICTIMS.values(), "the same to the last bit"], lines)
