"""The tables of docs/benchmarks.md, from the results file."""

import re

from benchmarks.common import ROOT
from benchmarks.results import COMMITTED, Results
from benchmarks.tables import cluster, control, learning, scenes, solving, speed, truth
from benchmarks.tables.layout import origins

PAGE = ROOT / "docs/benchmarks.md"
MARKERS = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
NOT_MEASURED = "*Not measured.*\n"
TABLES = {
    table.__name__: (table, keys.split())
    for table, keys in {
        solving.classics: "problem",
        solving.prepared: "problem",
        control.tracking: "plant",
        control.predictive: "plant",
        solving.unseen: "kind seed",
        solving.held_out: "kind seed",
        truth.truth: "kind seed",
        truth.overhead: "problem samples",
        truth.loops: "loop noise",
        solving.peers: "method task seed",
        solving.startup: "release",
        solving.growth: "problem steps",
        solving.race: "method seed",
        solving.phases: "phases",
        solving.traps: "method scene seed",
        solving.mazes: "walls map",
        solving.pillars: "seed",
        learning.families: "method family seed",
        learning.curves: "family method seed",
        learning.tasks: "command task seed",
        learning.laws: "finish law",
        learning.warm: "task",
        learning.locomotion: "method robot seed",
        learning.cup: "",
        learning.arm: "method",
        control.suite: "task method seed seconds",
        control.equal_time: "task method seed seconds",
        control.go1: "seed",
        control.known: "task",
        control.exported: "",
        scenes.panda: "scene",
        scenes.drives: "part",
        scenes.parking: "case",
        scenes.released_parking: "between",
        scenes.workcell: "epochs",
        scenes.depot: "query",
        scenes.clutter: "obstacles",
        scenes.thin_walls: "kind",
        speed.queries: "family",
        speed.epoch: "task",
        speed.projector: "task",
        speed.kernels: "robot",
        cluster.scaling: "job",
        cluster.population: "task members cores seed seconds",
        cluster.horizons: "horizon",
        cluster.memory: "epochs",
        cluster.kills: "run seed kills",
    }.items()
}
"""By name: what writes each, and the keys that tell its rows apart."""
SHARED = {"prepared": "classics"}
"""Tables that are made from another's rows."""


def block(name, path=COMMITTED):
    (table, keys), rows = TABLES[name], Results(SHARED.get(name, name), path).rows()
    return f"{table(rows)}\n{origins(rows, keys)}" if rows else NOT_MEASURED


def render(page, path=COMMITTED):
    """The text of the `page`, with every table as the results file has it."""
    return MARKERS.sub(lambda match: f"{match[1]}\n{block(match[2], path)}\n{match[3]}", page)
