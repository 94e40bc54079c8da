"""Which constraints are to blame when no plan is found: those without which there is one."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from sbto_dist.plan.polisher import Polisher
from sbto_dist.propose.survey import TRAPPED
from sbto_dist.solver.local import LocalSolver
from sbto_dist.transcription.allowance import Allowance

MOST_CONSTRAINTS = 12
"""Each takes a solve of the first guesses."""


def culprits(polisher: Polisher) -> list[str]:
    """Their labels. It is empty if leaving out any one constraint is not enough."""
    found, options = polisher.survey, polisher.options._replace(patience=TRAPPED)
    shooting, model = found.probe.shooting, found.probe.shooting.model
    owners = np.repeat([whole(block.label) for block in model.blocks], [block.size for block in model.blocks])
    labels = list(dict.fromkeys(owners.tolist()))

    def suffices(label: str) -> bool:
        without = replace(
            shooting, allowance=Allowance(np.where(owners == label, np.inf, 0.0), model.horizon)
        )
        return (
            LocalSolver(without, found.scales).optimize(found.probe.guesses, options).outcome.feasible.any()
        )

    return list(filter(suffices, labels)) if 1 < len(labels) <= MOST_CONSTRAINTS else []


def unmet_phase(polisher: Polisher) -> str:
    """To follow a sentence: the first phase whose constraints no guess meets, along with those before it."""
    found, embedding = polisher.survey, polisher.problem.embedding
    if embedding is None or len(embedding.steps) == 1:
        return ""
    model, options = found.probe.shooting.model, polisher.options._replace(patience=TRAPPED)
    no_goal = np.repeat(
        [0.0, np.inf], [sum(b.size for b in blocks) for blocks in (model.path, model.terminal)]
    )

    def fails(phase: int) -> bool:
        early = replace(
            found.probe.shooting, allowance=Allowance(no_goal, model.horizon), until=embedding.end_of(phase)
        )
        return (
            not LocalSolver(early, found.scales).optimize(found.probe.guesses, options).outcome.feasible.any()
        )

    phase = bisect_left(range(len(embedding.steps) - 1), True, key=fails)
    low, high = embedding.shortest[phase], embedding.longest[phase]
    duration = f"{low:g}" + f" to {high:g}" * (low < high)
    return f". The first that cannot be met is phase {phase}, in its duration of {duration}"


def conflict(labels: list[str]) -> str:
    """To follow a sentence."""
    return f". There is a plan without {', or without '.join(labels)}" * bool(labels)


def among(labels: list[str], sizes: dict[str, float]) -> dict[str, float]:
    """The sizes of these constraints alone, if any are named."""
    return {label: size for label, size in sizes.items() if whole(label) in labels or not labels}


def whole(label: str) -> str:
    """The rows at the last state belong to the same constraint as the others."""
    return label.replace(", at the end", "")
