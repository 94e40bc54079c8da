"""Which constraints are to blame when no plan is found: those without which there is one."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from sbto_dist.plan.expansion import TRAPPED
from sbto_dist.plan.ladder import Ladder
from sbto_dist.solver.local import LocalSolver
from sbto_dist.transcription.allowance import Allowance

MOST_CONSTRAINTS = 12
"""Each takes a solve of the first guesses."""


def culprits(ladder: Ladder) -> list[str]:
    """Their labels. It is empty if leaving out any one constraint is not enough."""
    model = ladder.survey.probe.shooting.model
    owners = np.repeat([whole(block.label) for block in model.blocks], [block.size for block in model.blocks])
    labels = list(dict.fromkeys(owners.tolist()))

    def suffices(label: str) -> bool:
        return _solvable(ladder, np.where(owners == label, np.inf, 0.0))

    return (
        list(filter(suffices, labels)) if ladder.kind.probing and 1 < len(labels) <= MOST_CONSTRAINTS else []
    )


def unmet_phase(ladder: Ladder) -> str:
    """To follow a sentence: the first phase whose constraints no guess meets, along with those before it."""
    embedding, model = ladder.problem.embedding, ladder.survey.probe.shooting.model
    if embedding is None or len(embedding.steps) == 1:
        return ""
    no_goal = np.repeat(
        [0.0, np.inf], [sum(b.size for b in blocks) for blocks in (model.path, model.terminal)]
    )
    ends = [*map(embedding.end_of, range(len(embedding.steps) - 1))]
    phase = bisect_left(ends, True, key=lambda end: not _solvable(ladder, no_goal, end))
    low, high = embedding.shortest[phase], embedding.longest[phase]
    duration = f"{low:g}" + f" to {high:g}" * (low < high)
    return f". The first that cannot be met is phase {phase}, in its duration of {duration}"


def _solvable(ladder: Ladder, limits: np.ndarray, until: float = np.inf) -> bool:
    """From the first guesses, with the rows eased by so much throughout."""
    found, options = ladder.survey, ladder.options._replace(patience=TRAPPED)
    eased = replace(found.probe.shooting, allowance=Allowance(limits, ladder.problem.horizon), until=until)
    return LocalSolver(eased, found.scales).optimize(found.probe.guesses, options).outcome.feasible.any()


def conflict(labels: list[str]) -> str:
    """To follow a sentence."""
    return f". There is a plan without {', or without '.join(labels)}" * bool(labels)


def among(labels: list[str], sizes: dict[str, float]) -> dict[str, float]:
    """The sizes of these constraints alone, if any are named."""
    return {label: size for label, size in sizes.items() if whole(label) in labels or not labels}


def whole(label: str) -> str:
    """The rows at the last state belong to the same constraint as the others."""
    return label.replace(", at the end", "")
