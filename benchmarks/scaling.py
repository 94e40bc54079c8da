"""The time to a fixed quality against the number of workers: measured for one and two, and simulated for more."""

import argparse
import contextlib
import csv
import io
import json
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from actors import cluster
from benchmarks.common import ROOT, ask, timed
from benchmarks.critical_path import WORKERS, CriticalPath, Tolls
from benchmarks.results import Results, add_options, missing
from benchmarks.teams import source_of
from jobs.cli import main as command
from sbto_dist.journal import FolderJournal
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.loop import Progress, Staff
from sbto_dist.learning.run import complete
from sbto_dist.plan.crew import SpreadCrew
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.propose.tempering import tempered
from sbto_dist.runs.config_files import configure, resolve
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import build_frozen, kind_of
from sbto_dist.runs.recorder import FolderRecorder

GOOD, LATEST_QUERIES, SHARE_OF_COST, LATEST_EPOCHS, QUERIES = 0.95, 100, 0.7, 20, 32_768


class Reached(Exception):
    pass


class Until(Progress):
    def __init__(self, enough):
        self.enough, self.lines = enough, []

    def advance(self, metrics=None):
        self.lines.append(metrics)
        if self.enough(self.lines):
            raise Reached

    def warn(self, message):
        pass


def good_draws(lines):
    good, visits = np.transpose([(line["good"], line["visits"]) for line in reversed(lines)])
    latest = visits.cumsum() - visits < LATEST_QUERIES
    return visits.sum() >= LATEST_QUERIES and np.average(good[latest], weights=visits[latest]) >= GOOD


def lower_cost(lines):
    costs = [line["mean_cost"] for line in lines]
    return np.mean(costs[-LATEST_EPOCHS:]) <= SHARE_OF_COST * np.mean(costs[:LATEST_EPOCHS])


def training(enough):
    def job(resolved, folder):
        subject = build_frozen(resolved.recipe)

        def run(team, briefly):
            progress = Until((lambda lines: len(lines) > 1) if briefly else enough)
            with (
                tempfile.TemporaryDirectory() as root,
                (own := RunFolder(root)).open(kind_of(subject), resolved.config) as config,
                contextlib.suppress(Reached),
            ):
                complete(subject, config, Staff(team, FolderRecorder(own, config), progress))
                raise RuntimeError("the run ended short of its quality")
            return f"{len(progress.lines)} epochs"

        return run

    return job


def tempering(resolved, folder):
    subject, config = build_frozen(resolved.recipe), resolved.config
    setup = source_of(subject, configure(config, {"sampler.particles": 0}))

    @in_float64
    def run(team, briefly):
        crew = SpreadCrew(
            ladder_for(subject, config), team, journal := FolderJournal(folder / "smc"), setup.scales
        )
        source = tempered(
            crew, setup.source, configure(config, {"sampler.particles": 256} if briefly else {}), bool
        )
        journal.clear()
        return briefly or f"{len(source.ends)} particles"

    return run


def planning(resolved, folder):
    problem, rng = build_frozen(resolved.recipe), np.random.default_rng(0)
    rows = [problem.fields.columns, *(problem.draw(rng) for _ in range(QUERIES))]
    for name, count in (("few", 256), ("all", QUERIES)):
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows[: count + 1])
    if not (trained := folder / "run").exists():
        command(["train", resolved.recipe.task["name"], "--workers=0", "--epochs=40", f"--out={trained}"])

    def run(team, briefly):
        files = f"--queries={folder / ('few.csv' if briefly else 'all.csv')}", f"--out={folder / 'plans.npz'}"
        with (
            mock.patch("jobs.batches.team_for", lambda *_: contextlib.nullcontext(team)),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            command(["plan", str(trained), "--no-fallback", *files])
        return f"{np.load(folder / 'plans.npz')['feasible'].sum()} plans"

    return run


class Job(NamedTuple):
    what: str
    keys: dict
    prepared: object
    """From the resolved config and a folder, to a function of a team and of whether it is only to warm up."""


JOBS = {
    "windows": Job(
        "windows",
        {"sampler.chunks": 32, "sampler.chunk_size": 4, "family.expansions": 0},
        training(good_draws),
    ),
    "windows, default chunks": Job("windows", {}, training(good_draws)),
    "controller": Job(
        f"{ROOT}/benchmarks/go1_in_engine.py:loop",
        {"sampler.chunks": 8, "control.episodes": 16, "control.plans": 0},
        training(lower_cost),
    ),
    "SMC": Job("maze", {"sampler.particles": 8192}, tempering),
    "queries": Job("maze_any", {"samples": 8}, planning),
}


class Echo:
    def described(self):
        return lambda _: Echo()

    def echo(self, _, task):
        return task


def tolls_of(team):
    """From calls that do nothing, with no bytes, with many, and with parcels."""
    # They import Ray, which must not be done before it has been kept to loopback.
    from actors.parcels import Parcel, opened
    from actors.workers import Call

    echo, count, bulk = Echo().echo, 400, np.zeros(2**17)
    team.map(echo, None, range(count))
    busy, trip = time.process_time(), timed(team.map, echo, None, range(count))[0] / count
    call = (time.process_time() - busy) / count
    laden = timed(team.map, echo, None, [bulk] * count)[0] / count
    shared = Parcel.of(None)
    keeping, kept = timed(team.pool.map, [Call(("echo",), shared, [i]) for i in range(count)], bool, True)
    get = timed(lambda: [opened([each]) for each in kept])[0] / count
    byte = max(laden - trip, 0.0) / (4 * bulk.nbytes)
    return Tolls(call, max(trip - call, 0.0), byte, max(keeping / count - trip, 0.0), get)


def on_ray(resolved, run, workers):
    """The learner's start is set apart, as the workers' is by a brief run before."""
    config = configure(resolved.config, {"cluster.workers": workers})
    with cluster.connect(None, workers) as environment:
        from actors.team import RayTeam

        with contextlib.closing(team := RayTeam(resolved.recipe, config, environment, print)):
            began, begin, starts = time.perf_counter(), team.begin, [0.0]
            while not all(worker.description for worker in team.pool.workers):
                team.map(Echo().echo, None, [0])
            run(team, True)
            warming = time.perf_counter() - began

            def timed_begin(*arguments):
                seconds, standing = timed(begin, *arguments)
                # Any call comes after the learner's own warming up.
                starts.append(seconds + timed(team.save)[0])
                return standing

            with mock.patch.object(team, "begin", timed_begin):
                seconds, reached = timed(run, team, False)
            return {
                "seconds": seconds - sum(starts),
                "start": warming,
                "reached": reached,
                "tolls": tolls_of(team),
            }


def in_turn(run, tolls):
    run(team := CriticalPath(Tolls(*tolls)), True)
    team.reset()
    reached = run(team, False)
    with team.aside():
        return {"clocks": team.clocks.tolist(), "parts": team.parts, "busy": team.busy, "reached": reached}


def measure(name):
    """Each part in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:

        def part(**how):
            return ask(
                "-m",
                "benchmarks.scaling",
                name,
                "--one",
                json.dumps(how | {"folder": folder}),
                SBTO_THREADS="1",
            )

        one, two = part(workers=1), part(workers=2)
        path = part(tolls=one["tolls"])
    assert one["reached"] == two["reached"] == path["reached"], (one, two, path)
    measured = {"measured": [one["seconds"], two["seconds"]], "start": two["start"], "tolls": one["tolls"]}
    return path | measured | {"workers": WORKERS.tolist()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[*JOBS], help=f"of {', '.join(JOBS)}")
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    add_options(parser)
    arguments = parser.parse_args()
    if how := arguments.one:
        what, keys, prepared = JOBS[arguments.jobs[0]]
        run = prepared(resolved := resolve(what, keys), Path(how["folder"]))
        print(
            json.dumps(
                on_ray(resolved, run, how["workers"]) if "workers" in how else in_turn(run, how["tolls"])
            )
        )
        return
    results = Results("scaling", arguments.results)
    for key in missing(results, arguments.again, [{"job": name} for name in arguments.jobs]):
        results.add(**key, **measure(key["job"]))


if __name__ == "__main__":
    main()
