"""A long list of separate tasks, spread over a team, and resumed after a kill."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

from actors import cluster
from jobs.drive import team_for
from jobs.terminal import Terminal
from sbto_dist.config import Config
from sbto_dist.journal import Finished, Journal
from sbto_dist.plan.executor import Executor
from sbto_dist.runs.recipe import Recipe


def workers_asked(arguments: Namespace) -> int | None:
    """Ray starts only if it is asked for."""
    unasked = arguments.workers is None and not (arguments.address or cluster.in_job())
    return 0 if unasked else arguments.workers


def in_pieces(
    method: Callable[[Any, Any], Finished],
    shared: Any,
    tasks: Mapping[str, Any],
    journal: Journal,
    recipe: Recipe,
    config: Config,
    address: str | None,
    terminal: Terminal,
    taken: Callable[[int, Finished], Finished] = lambda _, piece: piece,
) -> list[Finished]:
    """What a workspace's method makes of each task, in order. The tasks are under their keys in the journal.

    `taken` gets each piece as it comes, with its place, and gives what is to be held of it.
    """
    found = {key: taken(place, piece) for place, key in enumerate(tasks) if (piece := journal.read(key))}
    left = [(place, key) for place, key in enumerate(tasks) if key not in found]
    try:
        with team_for(None, recipe, config, address, terminal) if left else nullcontext(Executor()) as team:
            terminal.phase(f"planning{f', after {len(found)} parts from before' * bool(found)}", len(left))
            for number, piece in team.stream(method, shared, [tasks[key] for _, key in left]):
                place, key = left[number]
                journal.write(key, piece)
                found[key] = taken(place, piece)
                terminal.advance()
    except KeyboardInterrupt:
        raise KeyboardInterrupt("The same command goes on from here") from None
    return [found[key] for key in tasks]
