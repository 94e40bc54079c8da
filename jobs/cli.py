"""The `sbto` command: its arguments and its exit status. Nothing slow is imported until a command runs."""

import argparse
import importlib
import logging
import os
import sys
from collections.abc import Sequence

from actors.process import ONE_THREAD
from jobs import signals
from sbto_dist import __version__
from sbto_dist.errors import InputError, RunError
from sbto_dist.tasks import TASK_NAMES


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="sbto", description="Trajectory optimization by Schrödinger bridge sampling."
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    train, solve, resume, sample, plan, export, sweep, paper, check, report, play, motion, evaluate = (
        commands.add_parser(name, help=purpose, description=purpose)
        for name, purpose in (
            ("train", "train a sampler, a planner or a controller, and picture what it does"),
            ("solve", "the quickest way to plans, which trains only while that helps"),
            ("resume", "continue a run from its newest intact checkpoint"),
            ("sample", "draw fresh samples from a trained run"),
            ("plan", "answer a CSV of queries with a run that was trained on a family"),
            ("export", "a trained planner or controller as an object file and a header, for C"),
            ("sweep", "one run for each horizon and seed, side by side"),
            ("paper", "the paper's six tasks by its own algorithms, with a page of results"),
            ("check", "check a problem without training"),
            ("report", "draw a run's pictures and report again"),
            ("play", "show a plan, or steer a controller, in MuJoCo's viewer"),
            ("motion", "an arm's quickest motion through a MoveIt scene, as a joint trajectory"),
            ("evaluate", "try a run's controller in new episodes on the true plant"),
        )
    )
    for command in (train, solve, sweep, check):
        command.add_argument(
            "what", metavar="WHAT", help=f"{', '.join(TASK_NAMES)}, a YAML file, or file.py:function"
        )
    for command in (train, solve, sweep, paper, check):
        command.add_argument(
            "--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help="any config key"
        )
    for command in (resume, sample, plan, export, report, evaluate):
        command.add_argument("folder", metavar="DIR", help="a run folder")
    play.add_argument("file", metavar="FILE", help="a run folder, or a .mjb file from sbto.write_motion")
    for command in (train, solve, resume, sweep, paper):
        command.add_argument("--epochs", type=int, metavar="N", help="epochs in all")
    for command in (train, solve, resume, plan, motion, sweep, paper):
        command.add_argument("--workers", type=int, metavar="N", help="CPU workers; 0 runs without Ray")
        command.add_argument(
            "--address", metavar="A", help="a Ray cluster to join (default: a private local one)"
        )
    for command in (train, solve, sample):
        command.add_argument("--seed", type=int, metavar="N")
    for command in (train, solve):
        command.add_argument("--out", metavar="DIR", help="the run folder (default: a new one under runs/)")
        command.add_argument("--resume", action="store_true", help="continue the run in DIR, if there is one")
    sample.add_argument("--samples", type=int, metavar="N")
    sample.add_argument("--finish", metavar="F", help="none, polish or refine")
    sample.add_argument("--out", required=True, metavar="FILE", help="a .npz or .csv file")
    plan.add_argument("--queries", required=True, metavar="FILE", help="a CSV with a row for each query")
    plan.add_argument("--out", required=True, metavar="FILE", help="a .npz or .csv file")
    plan.add_argument("--samples", type=int, default=8, metavar="N", help="draws for each query")
    plan.add_argument("--seed", type=int, default=0, metavar="N")
    plan.add_argument("--no-fallback", action="store_true", help="do not search where the draws fail")
    evaluate.add_argument("--episodes", type=int, default=100, metavar="N")
    evaluate.add_argument("--steps", type=int, metavar="N", help="of an episode (default: the horizon)")
    evaluate.add_argument("--seed", type=int, default=0, metavar="N")
    export.add_argument("--out", required=True, metavar="FOLDER")
    export.add_argument("--cpu", default="native", help="native (the default), x86-64, avx2 or aarch64")
    sweep.add_argument("--horizons", required=True, metavar="T,T,...")
    sweep.add_argument("--seeds", type=int, default=1, metavar="N", help="seeds for each horizon")
    sweep.add_argument(
        "--out", required=True, metavar="DIR", help="the sweep's folder; one that exists is continued"
    )
    sweep.add_argument(
        "--resume", action="store_true", help="accepted, as for train; a sweep always continues"
    )
    paper.add_argument("tasks", nargs="*", metavar="TASK", help="by default all six")
    paper.add_argument("--out", default="runs/paper", metavar="DIR", help="one that exists is continued")
    _motion_arguments(motion)
    return top


def _motion_arguments(motion: argparse.ArgumentParser) -> None:
    motion.add_argument("robot", metavar="ROBOT", help="a URDF or MJCF file")
    for name, purpose in (
        ("scene", "a planning scene in YAML, or a folder with one for each request"),
        ("request", "the start and the goal in YAML, or a folder of such requests"),
        ("out", "a .csv, .yaml or .json file, or for a folder of requests a folder"),
    ):
        motion.add_argument(f"--{name}", required=True, metavar="PATH", help=purpose)
    motion.add_argument("--gif", metavar="FILE", help="a film too")
    motion.add_argument("--srdf", metavar="FILE", help="the groups, and the links that may touch")
    motion.add_argument("--limits", metavar="FILE", help="MoveIt's joint_limits.yaml")
    for name, default in (
        ("speed", "the files', or 1"),
        ("acceleration", "the files', or 5"),
        ("jerk", "the files', or none"),
    ):
        purpose = f"one limit, or one for each joint (default: {default})"
        motion.add_argument(f"--{name}", type=float, nargs="+", metavar="X", help=purpose)
    motion.add_argument(
        "--torque", nargs="+", metavar="X", help="likewise, or `model` for the files' efforts"
    )
    for name, end in (("retreat", "first"), ("approach", "last")):
        purpose = f"how far the motion is {end} straight, along the z of the goal's link"
        motion.add_argument(f"--{name}", type=float, default=0.0, metavar="X", help=purpose)
    motion.add_argument(
        "--format", choices=("csv", "yaml", "json"), help="for a folder of requests (default: csv)"
    )
    motion.add_argument("--margin", type=float, default=0.0, metavar="X", help="the distance to keep")
    motion.add_argument(
        "--period", type=float, default=0.01, metavar="S", help="between lines (default: 0.01)"
    )
    motion.add_argument("--seed", type=int, default=0, metavar="N")


def main(argv: Sequence[str] | None = None) -> int:
    """0: done. 1: the run failed or was stopped. 2: bad input."""
    arguments = parser().parse_args(argv)
    os.environ.update(ONE_THREAD)
    # JAX remarks on every kind of accelerator that it does not find.
    backends = logging.getLogger("jax._src.xla_bridge")
    backends.setLevel(logging.ERROR)
    backends.addFilter(_without_traceback)
    signals.listen()
    try:
        importlib.import_module(f"jobs.{arguments.command}").run(arguments)
    except (InputError, RunError, OSError) as error:
        print(f"sbto: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        print(f"sbto: stopped. {stop}", file=sys.stderr)
        return 1
    return 0


def _without_traceback(record: logging.LogRecord) -> bool:
    """JAX logs one, and goes on with the CPU, where the `cuda` extra finds no card."""
    if record.exc_info:
        record.msg, record.args, record.exc_info = f"{record.getMessage()}: {record.exc_info[1]}", (), None
    return True


if __name__ == "__main__":
    sys.exit(main())
