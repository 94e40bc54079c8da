"""`sbto motion`: an arm's quickest motion through a planning scene, as timed joint positions."""

import sys
from argparse import Namespace
from pathlib import Path

from jobs.cli import main
from sbto_dist.arms.arm import ACCELERATION, Arm
from sbto_dist.errors import InputError, NoStart, RunError
from sbto_dist.problem.world import World
from sbto_dist.report.motion import write_motion
from sbto_dist.runs.export import check_destination
from sbto_dist.runs.motions import read_request, write_positions


def run(arguments: Namespace) -> None:
    out, gif = (given and Path(given).expanduser() for given in (arguments.out, arguments.gif))
    check_destination(out, (".csv",))
    if gif:
        check_destination(gif, (".gif",))
    if not 0 < arguments.period < float("inf"):
        raise InputError(f"--period must be a positive number of seconds, not {arguments.period}")
    limits = arguments.speed, arguments.acceleration or ACCELERATION
    arm, world = (
        Arm(arguments.robot, arguments.srdf, *limits, arguments.margin),
        World.from_planning_scene(arguments.scene),
    )
    start, goal = read_request(Path(arguments.request).expanduser(), arm.joints)
    try:
        result = arm.plan(start, goal, world, seed=arguments.seed)
    except NoStart as error:
        raise RunError(str(error)) from None
    write_positions(out, arm.joints, result, arguments.period)
    if gif:
        write_motion(gif, arm, result, world=world)
    print(f"A motion of {result.times[result.best, -1]:.3f} s is in {out}")


if __name__ == "__main__":
    sys.exit(main(["motion", *sys.argv[1:]]))
