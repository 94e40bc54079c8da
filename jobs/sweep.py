"""`sbto sweep`: one run for each horizon and seed, side by side."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import ExitStack, suppress

from actors import cluster
from jobs.cli import main
from jobs.drive import connected, prepare_driver
from jobs.terminal import Terminal
from jobs.train import overrides
from sbto_dist import settings
from sbto_dist.errors import InputError, RunError
from sbto_dist.report.sweep_table import SweepRow, time_exponent, write_sweep
from sbto_dist.runs.config_files import configure, resolve, stated_workers
from sbto_dist.runs.folder import RunFolder
from sbto_dist.sweep import Member


def run(arguments: Namespace) -> None:
    sweep = RunFolder(arguments.out)
    cluster.refuse_vanishing(sweep.path)
    if sweep.holds_run():
        raise InputError(f"{sweep.path} holds a single run; give the sweep a folder of its own")
    prepare_driver(stated_workers(arguments.what, overrides(arguments)), arguments.address)
    members = _members(arguments, sweep)
    workers = members[0].config.cluster.workers
    rows: list[SweepRow] = []
    with ExitStack() as stack:
        stack.enter_context(sweep.hold())
        terminal = stack.enter_context(Terminal())
        results: Iterable[SweepRow] = map(Member.run, members)
        if workers != 0:
            cpus = workers or min(cluster.cores(), len(members))
            environment = stack.enter_context(connected(arguments.address, cpus))
            from actors.sweep import run_members

            results = run_members(members, environment, terminal.warn)
        terminal.phase("runs", len(members))
        for row in results:
            rows = sorted([*rows, row], key=lambda each: each[:2])
            write_sweep(sweep.path, rows)
            terminal.advance()
            if row.status != "done":
                terminal.warn(f"horizon {row.horizon}, seed {row.seed} {row.status}")
    if (exponent := time_exponent(rows)) is not None:
        print(f"the time of an epoch grows as the horizon to the power {exponent:.2f}")
    print(f"results are in {sweep.path}: sweep.csv, sweep.png and a folder for each run")
    if failed := sum(row.status != "done" for row in rows):
        raise RunError(f"{failed} of {len(rows)} runs failed")


def _members(arguments: Namespace, sweep: RunFolder) -> list[Member]:
    """The longest first, so that none of them is left to run alone at the end."""
    words = arguments.horizons.replace(",", " ").split()
    if not words or not all(word.isdecimal() and int(word) for word in words):
        raise InputError(
            f"--horizons takes positive whole numbers, such as 50,100,200, not {arguments.horizons!r}"
        )
    if arguments.seeds < 1:
        raise InputError(f"--seeds must be at least 1, not {arguments.seeds}")
    members = []
    for horizon in sorted(set(map(int, words)), reverse=True):
        keys, begun = settings.merge(overrides(arguments), {"task.horizon": horizon}), None
        # Whatever is wrong with an earlier run is reported in its own row.
        for path in sorted(sweep.path.glob(f"T{horizon}-seed*")):
            with suppress(InputError):
                begun = begun or RunFolder(path).config_if_any()
        config, recipe, _ = resolve(arguments.what, keys, begun)
        seeds = range(config.seed, config.seed + arguments.seeds)
        members += [Member(configure(config, {"seed": seed}), recipe, sweep) for seed in seeds]
    return members


if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
