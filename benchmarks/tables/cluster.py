"""The tables of runs on Ray."""

from benchmarks.bottlenecks import FEW, MANY
from benchmarks.tables.layout import sideways, table
from sbto_dist.report.sweep_table import SweepRow, time_exponent

VICTIMS = {
    "RolloutWorker": "of a worker",
    "LearnerActor": "the learner",
    "driver": "the driver",
    "node": "a node",
}


def scaling(rows):
    rows = sorted(rows, key=lambda row: (row["task"], row["chunks"]))
    lines = {
        "chunks in a buffer; rounds": "chunks rounds",
        "one worker, seconds": "seconds",
        "two workers, times as fast": "ratio",
        "the least and the most of the rounds": "least most",
        "by the workers' CPU time": "by_cpu",
    }
    return sideways(["", *(row["task"] for row in rows)], rows, lines)


def bottlenecks(rows):
    measured = {
        f"through the driver's connections in an epoch of {FEW} chunks; of {MANY}, kB": "kilobytes",
        "a chunk of the first epoch, ms; MB": "chunk_ms chunk_megabytes",
        "one more call costs the driver; the learner, ms": "driver_call_ms learner_call_ms",
        "one more chunk costs the learner, ms": "learner_chunk_ms",
        f"the learner's update from {FEW} chunks, ms": "update_ms",
    }
    model = {
        "the driver's CPU": "fill_driver",
        "the learner's CPU": "fill_learner",
        "the learner's link, at 12.5 Gbit/s": "fill_link",
    }
    names, parts = [row["task"] for row in rows], {"": measured, "the model: workers that fill": model}
    return "\n".join(sideways([title, *names], rows, lines) for title, lines in parts.items())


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
