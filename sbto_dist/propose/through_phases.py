"""A cloud of particles that keeps to the steps of a problem with phases, and heads for the end of each."""

import numpy as np

from sbto_dist.propose.proposal import Prompt, Proposal, unlike
from sbto_dist.propose.tree import Cloud, Generation
from sbto_dist.transcription.plans import Plans


def through_phases(prompt: Prompt) -> Proposal:
    return _PhasedCloud(prompt).grown()


class _PhasedCloud(Cloud):
    def __init__(self, prompt: Prompt) -> None:
        probe, own = prompt.survey.probe, prompt.settings.cloud
        style, embedding = prompt.style(own.styles), probe.shooting.problem.embedding
        assert embedding is not None
        style = style._replace(
            length=style.length / len(embedding.steps), pull=max(style.pull, own.least_pull)
        )
        super().__init__(prompt._replace(effort=prompt.effort._replace(hasty=False)), style)
        self._strides, self._ends = -(-embedding.horizon // self._steps), embedding.switches[1:]
        self._around = self._around._replace(pace=np.float64(1.0))
        # The guesses all meet each phase's constraints, so they agree in the states that those fix.
        targets = probe.guesses.states[:, self._ends, : embedding.states]
        self._targets, self._doubts = np.median(targets, axis=0), np.ptp(targets, axis=0)

    def trace_back(self) -> Proposal:
        blame, horizon, count = super().trace_back().blame, self._model.horizon, len(self._history)
        if not count:
            return Proposal(None, blame)
        misses = self._misses(self._history[-1])
        places = misses.argsort()[: self._own.candidates]
        states, controls = self.ancestries(np.full(len(places), count - 1), places)
        outlines = np.nan_to_num(states / self.units, posinf=0, neginf=0)
        chosen = unlike(outlines, (misses[places] + self._own.near) ** 2, self._own.guesses)
        # A cloud that has died out stays where it last was.
        strides = np.minimum(np.arange(horizon + 1) / self._steps, count)
        before = np.minimum(strides.astype(int), count - 1)
        share, states, controls = (strides - before)[:, None], states[chosen], controls[chosen]
        states = (1 - share) * states[:, before] + share * states[:, before + 1]
        return Proposal(
            Plans(states, controls[:, before[:-1]], np.tile(self.parameters, (len(chosen), 1))), blame
        )

    def _phase(self, strides: int) -> int:
        """That in which the last of so many strides began."""
        return int(np.searchsorted(self._ends, (strides - 1) * self._steps, "right"))

    def _weights(self, children: Generation, number: int) -> np.ndarray:
        over = self._phase(number + 1) < self._phase(number + 2)
        return super()._weights(children, number) * (self._misses(children) + self._own.near) ** (
            -self._own.last_pull * over
        )

    def _misses(self, generation: Generation) -> np.ndarray:
        if (phase := self._phase(len(self._history))) == len(self._ends):
            return super()._misses(generation)
        target, doubt = self._targets[phase], self._doubts[phase]
        away = np.maximum(np.abs(generation.states[: len(target)] - target[:, None]) - doubt[:, None], 0)
        units = self.units[: len(target)]
        return np.sqrt(np.where(units > 0, units**-2.0, 0.0) @ away**2)
