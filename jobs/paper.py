"""`sbto paper`: the paper's six tasks by its own algorithms, side by side, and a page of their results."""

import sys
from argparse import Namespace

from jobs.cli import main
from jobs.drive import prepare_driver
from jobs.sweep import side_by_side
from jobs.train import overrides
from sbto_dist import settings
from sbto_dist.errors import InputError, RunError
from sbto_dist.report.paper import write_paper
from sbto_dist.runs.config_files import resolve
from sbto_dist.runs.folder import RunFolder
from sbto_dist.sweep import Member
from sbto_dist.tasks.paper import EXPERIMENTS


def run(arguments: Namespace) -> None:
    folder, members, failures = RunFolder(arguments.out), [], dict[str, str]()
    prepare_driver(arguments.workers, arguments.address)
    for name in dict.fromkeys(arguments.tasks or EXPERIMENTS):
        if name not in EXPERIMENTS:
            raise InputError(f"the paper has no task {name!r}{settings.suggest(name, EXPERIMENTS)}")
        config, recipe, _ = resolve(name, settings.merge(EXPERIMENTS[name].keys, overrides(arguments)))
        members.append(Member(name, config, recipe, folder))
    for member, row in side_by_side(members, arguments.address):
        failures |= {} if row.status == "done" else {member.name: row.status}
        write_paper(folder, failures)
    print(f"the page is {folder.path / 'index.html'}")
    if failures:
        raise RunError(f"{len(failures)} of {len(members)} runs failed")


if __name__ == "__main__":
    sys.exit(main(["paper", *sys.argv[1:]]))
