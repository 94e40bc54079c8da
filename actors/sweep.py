"""The runs of a sweep, each in an actor of its own, which keeps their memory apart."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import ray

from actors.patience import Patience
from actors.placement import Hardware, Placement
from actors.results import Lost, NotReady
from actors.workers import SweepActor
from sbto_dist.errors import RunError
from sbto_dist.report.sweep_table import SweepRow
from sbto_dist.sweep import Member


class _Running(NamedTuple):
    member: Member
    actor: Any
    kind: Hardware
    started: bool = False


def run_members(
    members: Sequence[Member], environment: Mapping[str, str], warn: Callable[[str], Any]
) -> Iterator[tuple[Member, SweepRow]]:
    """Rows as the runs end. A run whose process dies is started again, and resumes from its checkpoint."""
    placement, cluster = Placement(members[0].config, environment, warn), members[0].config.cluster
    waiting, patience = deque(members), Patience("a run", placement)
    attempts: dict[Any, _Running] = {}
    losses: Counter[int] = Counter()
    while waiting or attempts:
        while waiting and len(attempts) < (cluster.workers or len(members)):
            member, kind = waiting.popleft(), placement.learner_kind()
            actor = placement.hire(SweepActor, kind, 1, member.recipe, member.config)
            attempts[placement.greet(actor)] = _Running(member, actor, kind)
        patience.renew() if any(attempt.started for attempt in attempts.values()) else patience.check()
        for reference in ray.wait(list(attempts), timeout=1)[0]:
            member, actor, kind, started = attempt = attempts.pop(reference)
            try:
                answer = placement.fetch(reference)
                if started:
                    yield member, answer
                elif placement.accepts(kind, answer):
                    attempts[actor.run.remote(member)] = attempt._replace(started=True)
                    continue
                else:
                    waiting.appendleft(member)
            except NotReady:
                waiting.appendleft(member)
            except Lost:
                losses[id(member)] += 1
                if losses[id(member)] > cluster.retries:
                    yield member, member.failure("its process kept dying, perhaps for lack of memory")
                else:
                    waiting.appendleft(member)
            except RunError as error:
                yield member, member.failure(error)
            ray.kill(actor)
