"""Draws docs/workers.png from the rows of `benchmarks.scaling`."""

from matplotlib.figure import Figure

from benchmarks.common import ROOT
from benchmarks.results import Results

NAMES = {
    "windows": "a family, in small chunks",
    "controller": "a controller",
    "SMC": "the SMC",
    "queries": "a file of queries",
}


def main():
    axes = (figure := Figure((6, 3.2), layout="constrained")).subplots()
    for row in (row for row in Results("scaling").rows() if row["job"] in NAMES):
        (one, two), workers, clocks = row["measured"], row["workers"], row["clocks"]
        gains = [1, one / two, *(clocks[0] / clock for clock in clocks[2:])]
        (line,) = axes.loglog(workers[:2], gains[:2], "o-", label=NAMES[row["job"]])
        axes.loglog(workers[1:], gains[1:], "o--", color=line.get_color(), fillstyle="none")
    ticks = [1, 2, 4, 8, 16, 32, 64]
    axes.set(xticks=workers, xticklabels=workers, yticks=ticks, yticklabels=ticks, ylabel="times as quick")
    axes.set_xlabel("workers: one and two are measured, and the rest simulated")
    axes.minorticks_off()
    axes.legend(frameon=False)
    figure.savefig(ROOT / "docs/workers.png", dpi=110)


if __name__ == "__main__":
    main()
