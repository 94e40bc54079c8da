"""Proposers that are made of others, and those of cheap guesses."""

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.propose.guesses import STRAIGHT, draw_guesses
from sbto_dist.propose.journeys import paths
from sbto_dist.propose.meeting import two_clouds
from sbto_dist.propose.proposal import Prompt, Proposal
from sbto_dist.propose.tree import cloud
from sbto_dist.transcription.plans import take


def cheap_guesses(count: int, prompt: Prompt, line: bool = False) -> Proposal:
    survey = prompt.survey
    return Proposal(
        draw_guesses(survey.probe.shooting, survey.span, count, survey.width, prompt.rng, line=line)
    )


def straight_line(prompt: Prompt) -> Proposal:
    return Proposal(take(cheap_guesses(STRAIGHT + 1, prompt, line=True).guesses, [STRAIGHT]))


def clouds(prompt: Prompt) -> Proposal:
    """One from the start; and now and then, among obstacles, also two that meet."""
    alone, (turns, place) = cloud(prompt), divmod(prompt.number + 1, prompt.settings.meeting.every)
    if place or not prompt.survey.probe.two_sided:
        return alone
    both = [alone.guesses, two_clouds(prompt._replace(number=2 - turns % 2)).guesses]
    return alone._replace(guesses=concatenate(both) if all(both) else both[0] or both[1])


def from_both_ends(prompt: Prompt) -> Proposal:
    """Paths, if the system can follow any slowly; or else two clouds."""
    probe = prompt.survey.probe
    if not probe.two_sided:
        return cloud(prompt)
    many = probe.shooting.model.control_dim >= prompt.settings.paths.fewest
    followed = (probe.shooting.problem.space or (many and probe.accelerated)) and paths(prompt)
    return followed if followed and followed.guesses else two_clouds(prompt)
