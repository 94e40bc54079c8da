"""`sbto motion`: an arm's quickest motion through a planning scene, as timed joint positions."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path

from jobs.cli import main
from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.requests import read_errand
from sbto_dist.errors import InputError, NoStart, RunError
from sbto_dist.report.motion import write_motion
from sbto_dist.runs.export import check_destination
from sbto_dist.runs.motions import write_positions


def run(arguments: Namespace) -> None:
    out, gif = (given and Path(given).expanduser() for given in (arguments.out, arguments.gif))
    check_destination(out, (".csv",))
    if gif:
        check_destination(gif, (".gif",))
    if not 0 < arguments.period < float("inf"):
        raise InputError(f"--period must be a positive number of seconds, not {arguments.period}")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        errand = read_errand(
            ArmDescription(arguments.robot, arguments.srdf, arguments.limits),
            *(Path(file).expanduser() for file in (arguments.scene, arguments.request)),
            **{name: getattr(arguments, name) for name in ("speed", "acceleration", "margin")},
        )
        try:
            result = errand.plan(arguments.seed)
        except NoStart as error:
            raise RunError(str(error)) from None
    write_positions(out, errand.arm.joints, result, arguments.period)
    if gif:
        write_motion(gif, errand.arm, result, world=errand.world)
    print(f"A motion of {result.times[result.best, -1]:.3f} s is in {out}")


if __name__ == "__main__":
    sys.exit(main(["motion", *sys.argv[1:]]))
