"""The runs of a sweep as Ray tasks, one core each."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import ray

from actors.placement import Placement, Supply
from actors.results import Lost, fetch
from sbto_dist.errors import RunError
from sbto_dist.report.sweep_table import Row
from sbto_dist.sweep import Member


def _run(member: Member) -> Row:
    return member.run()


def run_members(members: Sequence[Member], environment: Mapping[str, str]) -> Iterator[Row]:
    """Rows as the runs end. Ray starts a run again if its process dies, and it resumes from its checkpoint."""
    placement, supply = Placement(members[0].config, environment), Supply.read()
    placement.check(supply)
    cluster = placement.config.cluster
    options = placement.options(placement.learner_kind(supply), cpus=1)
    # A process of its own for each run keeps their memory apart.
    task = ray.remote(max_calls=1, max_retries=cluster.retries)(_run).options(**options)
    waiting = list(members)
    running: dict[Any, Member] = {}
    while waiting or running:
        while waiting and len(running) < (cluster.workers or len(members)):
            running[task.remote(waiting[0])] = waiting[0]
            del waiting[0]
        (reference,), _ = ray.wait(list(running))
        member = running.pop(reference)
        try:
            yield fetch(reference)
        except Lost:
            yield member.failure("its process kept dying, perhaps for lack of memory")
        except RunError as error:
            yield member.failure(error)
