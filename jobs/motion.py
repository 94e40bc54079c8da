"""`sbto motion`: an arm's quickest motion through a planning scene, as a joint trajectory."""

import sys
import warnings
from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from actors import cluster
from jobs.batches import in_pieces, workers_asked
from jobs.cli import main
from jobs.drive import prepare_driver
from jobs.terminal import Terminal
from sbto_dist.config import Config
from sbto_dist.errors import InputError, NoStart, RunError
from sbto_dist.files import usable_folder
from sbto_dist.journal import Finished, FolderJournal, key_of
from sbto_dist.report.motion import write_motion
from sbto_dist.runs import motions
from sbto_dist.runs.config_files import configure
from sbto_dist.runs.export import check_destination
from sbto_dist.runs.motions import Dispatcher
from sbto_dist.runs.recipe import Recipe
from sbto_dist.runs.trajectories import SUFFIXES, trajectory, write_text


def run(arguments: Namespace) -> None:
    if not 0 < arguments.period < float("inf"):
        raise InputError(f"--period must be a positive number of seconds, not {arguments.period}")
    paths: Any = {
        name: given if (given := getattr(arguments, name)) is None else Path(given).expanduser()
        for name in ("robot", "srdf", "limits", "scene", "request", "out", "gif")
    }
    *files, scene, request, out, gif = paths.values()
    options = {name: getattr(arguments, name) for name in ("speed", "acceleration", "jerk", "margin")}
    options["torque"] = "model" if arguments.torque == ["model"] else arguments.torque
    asked = {name: getattr(arguments, name) for name in ("seed", "retreat", "approach")}
    suffix = f".{arguments.format or 'csv'}" if request.is_dir() else out.suffix
    if arguments.format and not request.is_dir():
        raise InputError(f"--format is for a folder of requests. For one, the suffix of {out} says it")
    dispatcher = partial(Dispatcher, options=options, asked=asked, period=arguments.period, suffix=suffix)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        if request.is_dir():
            # A worker may have another working folder.
            absolute: Any = tuple(path and path.absolute() for path in files)
            _many(dispatcher(absolute), scene.absolute(), request.absolute(), out, arguments)
        elif arguments.workers or arguments.address:
            raise InputError(f"--workers and --address are for a folder of requests, and {request} is none")
        else:
            _one(dispatcher((files[0], files[1], files[2])), scene, request, out, gif)


def _one(dispatcher: Dispatcher, scene: Path, request: Path, out: Path, gif: Path | None) -> None:
    check_destination(out, SUFFIXES)
    if out.resolve() in (path.resolve() for path in (scene, request, *filter(None, dispatcher.files))):
        raise InputError(f"--out is {out}, which is one of the inputs")
    if gif:
        check_destination(gif, (".gif",))
    errand = dispatcher.errands.read(scene, request)
    try:
        result = errand.plan(**dispatcher.asked)
    except NoStart as error:
        raise RunError(str(error)) from None
    write_text(out, trajectory(out.suffix, errand.arm.joints, result, dispatcher.period))
    if gif:
        write_motion(gif, errand.arm, result, world=errand.world)
    print(f"A motion of {result.times[result.best, -1]:.3f} s is in {out}")


def _many(dispatcher: Dispatcher, scenes: Path, requests: Path, out: Path, arguments: Namespace) -> None:
    if arguments.gif:
        raise InputError(f"--gif is for one request, and {requests} is a folder")
    if not scenes.exists():
        raise InputError(f"there is no scene at {scenes}")
    if dispatcher.suffix == ".yaml" and out.resolve() in (
        requests.resolve(),
        scenes.resolve(),
        scenes.resolve().parent,
    ):
        raise InputError(
            f"--out is {out}, where motions in YAML would replace the inputs or be taken for them"
        )
    cluster.refuse_vanishing(Path(usable_folder(out)))
    config = configure(Config(), {"cluster.workers": workers_asked(arguments), "cluster.gpu_workers": 0})
    prepare_driver(config.cluster.workers, arguments.address)
    bookings = motions.bookings_in(requests, scenes, dispatcher.suffix)
    tasks = {key_of(dispatcher.key, booking.key): booking for booking in bookings}
    out.mkdir(parents=True, exist_ok=True)
    # It is written last, so that it marks a finished job.
    (out / motions.SUMMARY).unlink(missing_ok=True)

    def written(place: int, piece: Finished) -> Finished:
        path = out / motions.table_name(bookings[place].request, dispatcher.suffix)
        # An earlier job's motion must not pass for the answer to a request that has none now.
        write_text(path, text) if (text := piece["text"].item()) else path.unlink(missing_ok=True)
        return {name: part for name, part in piece.items() if name != "text"}

    with Terminal() as terminal:
        journal, where = FolderJournal(out / ".unfinished"), (Recipe({}), config, arguments.address, terminal)
        pieces = in_pieces(dispatcher.plan, dispatcher.key, tasks, journal, *where, written)
    write_text(out / motions.SUMMARY, motions.summary(bookings, pieces, dispatcher.suffix))
    journal.clear()
    for message in dict.fromkeys(message for piece in pieces for message in piece["warnings"]):
        print(f"warning: {message}", file=sys.stderr)
    for booking, piece in zip(bookings, pieces, strict=True):
        if error := piece["error"].item():
            print(f"{booking.request.name}: {error}", file=sys.stderr)
    outcomes = Counter(piece["outcome"].item() for piece in pieces)
    print(
        f"{outcomes['planned']} of {len(pieces)} requests have a motion; {out / motions.SUMMARY} lists them"
    )
    if lacking := len(pieces) - outcomes["planned"]:
        kind = InputError if outcomes["bad input"] else RunError
        raise kind(f"{lacking} of {len(pieces)} requests have no motion")


if __name__ == "__main__":
    sys.exit(main(["motion", *sys.argv[1:]]))
