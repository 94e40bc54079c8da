"""The range and the scales that some guesses show a problem to have."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbto_dist.propose.convexity import ConvexityProbe
from sbto_dist.propose.guesses import GuessRange, draw_guesses, first_range
from sbto_dist.solver.local import QUEUE
from sbto_dist.solver.scaling import extents, measure_scales, typical
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.diagnosis import require_derivatives
from sbto_dist.transcription.plans import Plans, followed_by


class Survey(NamedTuple):
    span: GuessRange
    width: float
    """Of the scatter."""
    guesses: Plans
    scales: Scales
    probe: ConvexityProbe
    success: float = 0.0
    """The share of the guesses that led to a feasible plan."""
    by_trees: bool = False
    """Whether trees gave the first plans, so that no cheap guess has been tried."""

    @classmethod
    def of(
        cls, shooting: Shooting, span: GuessRange, width: float, rng: np.random.Generator, probing: bool
    ) -> "Survey":
        guesses = draw_guesses(shooting, span, QUEUE, width, rng, line=True)
        # A pinned state that is at its goal already has the size that the dynamics would give it.
        moves, padding = extents(guesses), (0, len(span.low))
        otherwise = np.pad(span.states, padding, constant_values=1.0)
        sizes = typical(moves * (moves > 1e-3 * otherwise * np.pad(span.pinned, padding)), otherwise)
        scales = measure_scales(shooting, guesses, np.maximum(sizes, np.pad(span.least, padding)))
        return cls(span, width, guesses, scales, ConvexityProbe(shooting, span, scales, guesses, probing))

    @property
    def sizes(self) -> np.ndarray:
        return self.scales.sizes(len(self.span.states))

    def widened(self, size: float, rng: np.random.Generator) -> GuessRange:
        """With each infinite end at this distance from the other end or from zero."""
        low, high = self.probe.shooting.decision_bounds
        least = np.where(np.isfinite(low), low, np.minimum(high, 0) - size)
        most = np.where(np.isfinite(high), high, np.maximum(low, 0) + size)
        return first_range(self.probe.shooting, least, most, rng)

    def rescaled(
        self, best: Plans, sizes: np.ndarray, wrong: np.ndarray, rng: np.random.Generator
    ) -> "Survey":
        """With the `wrong` variables at these `sizes`, and guessed round their values in the `best` plans."""
        shooting, n = self.probe.shooting, len(self.span.states)
        decisions, bounds = followed_by(best.controls, best.parameters), shooting.decision_bounds
        low = np.where(
            wrong[n:], np.maximum(bounds[0], decisions.min(axis=(0, 1)) - sizes[n:]), self.span.low
        )
        high = np.where(
            wrong[n:], np.minimum(bounds[1], decisions.max(axis=(0, 1)) + sizes[n:]), self.span.high
        )
        span = first_range(shooting, low, high, rng)
        guesses = draw_guesses(shooting, span, QUEUE, self.width, rng, line=True)
        sizes = np.where(wrong, sizes, np.maximum(sizes, np.minimum(self.sizes, 10 * sizes)))
        scales = measure_scales(shooting, guesses, sizes)
        probe = replace(self.probe, span=span, scales=scales, guesses=guesses)
        return Survey(span, self.width, guesses, scales, probe)

    def at(self, query: np.ndarray) -> "Survey":
        """For another query of the family. A range that was narrowed, as far too wide, is so for every query."""
        if not len(query):
            return self
        own = self.probe.shooting
        moved = replace(own, problem=own.problem.at(query))  # type: ignore[attr-defined]
        low, high = np.where(
            np.not_equal(self.span[:2], own.decision_bounds), self.span[:2], moved.decision_bounds
        )
        span = self.span._replace(low=low, high=high)
        return self._replace(span=span, probe=self.probe.moved_to(moved, span))


@contextmanager
def naming_derivatives(shooting: Shooting) -> Iterator[None]:
    """If the block fails because JAX cannot differentiate a function, the error names it."""
    try:
        yield
    except (ValueError, TypeError, NotImplementedError):
        require_derivatives(shooting.model)
        raise
