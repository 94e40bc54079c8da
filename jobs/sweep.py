"""`sbto sweep`: one run for each horizon and seed, side by side."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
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
from sbto_dist.settings import cores
from sbto_dist.sweep import Member


def run(arguments: Namespace) -> None:
    prepare_driver(stated_workers(arguments.what, overrides(arguments)), arguments.address)
    sweep, rows = RunFolder(arguments.out), list[SweepRow]()
    for _, row in side_by_side(_members(arguments, sweep), arguments.address):
        rows = sorted([*rows, row], key=lambda each: each[:2])
        write_sweep(sweep.path, rows)
    if (exponent := time_exponent(rows)) is not None:
        print(f"the time of an epoch grows as the horizon to the power {exponent:.2f}")
    print(f"results are in {sweep.path}: sweep.csv, sweep.png and a folder for each run")
    if failed := sum(row.status != "done" for row in rows):
        raise RunError(f"{failed} of {len(rows)} runs failed")


def side_by_side(members: list[Member], address: str | None) -> Iterator[tuple[Member, SweepRow]]:
    """Each run as it ends."""
    folder, workers = members[0].sweep, members[0].config.cluster.workers
    cluster.refuse_vanishing(folder.path)
    if folder.holds_run():
        raise InputError(f"{folder.path} holds a single run; give the sweep a folder of its own")
    with folder.hold(), Terminal() as terminal, ExitStack() as stack:
        results: Iterable[tuple[Member, SweepRow]] = ((member, member.run()) for member in members)
        if workers != 0:
            cpus = workers or min(cores(), len(members))
            environment = stack.enter_context(connected(address, cpus, members[0].config, terminal))
            from actors.sweep import run_members

            results = run_members(members, environment, terminal.warn)
        terminal.phase("runs", len(members))
        for member, row in results:
            yield member, row
            terminal.advance()
            if row.status != "done":
                terminal.warn(f"{member.name} {row.status}")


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
        for seed in range(config.seed, config.seed + arguments.seeds):
            members.append(Member(f"T{horizon}-seed{seed}", configure(config, {"seed": seed}), recipe, sweep))
    return members


if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
