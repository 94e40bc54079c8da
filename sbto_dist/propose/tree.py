"""One expansion of a tree of particles: guesses that go round whatever is in the way.

A cloud starts at x0. Each particle holds a control for a stride, and is dropped if it breaks an inequality. The
rest are resampled in favour of places that the cloud has seldom been, so it floods all that it can reach, with
no metric and no search for neighbours. The guesses are the ancestries of particles that came near the goal.
"""

from typing import NamedTuple

import numpy as np

from sbto_dist.propose.guesses import parameters_at, prior_spread
from sbto_dist.propose.occupancy import Occupancy
from sbto_dist.propose.particles import GLANCE, SLAB, Stride, inequalities, stride
from sbto_dist.propose.proposal import Blame, Prompt, Proposal, unlike
from sbto_dist.propose.settings import Style
from sbto_dist.transcription.bounds import squashed, unsquash
from sbto_dist.transcription.plans import Plans, take


class _Units(NamedTuple):
    """How much each quantity changes in a stride."""

    states: np.ndarray
    rows: np.ndarray
    ends: np.ndarray
    worth: np.ndarray


class Generation(NamedTuple):
    """Particles, on the last axis."""

    states: np.ndarray
    controls: np.ndarray
    parents: np.ndarray
    rows: np.ndarray
    ends: np.ndarray
    worth: np.ndarray
    """The cost of ending here, and of staying here throughout."""

    def some(self, chosen: np.ndarray) -> "Generation":
        return Generation(*(part.take(chosen, axis=-1) for part in self))


def cloud(prompt: Prompt) -> Proposal:
    return Cloud(prompt, prompt.style(prompt.settings.cloud.styles)).grown()


class Cloud:
    def __init__(self, prompt: Prompt, style: Style, ends: np.ndarray | None = None) -> None:
        """Given some `ends` (n, M), it spreads from those, back in time."""
        probe, effort, parameters, rng = prompt.survey.probe, prompt.effort, prompt.parameters, prompt.rng
        self._probe, self._style, self._rng, self._own = probe, style, rng, prompt.settings.cloud
        self._problem, self._model = probe.shooting.problem, probe.shooting.model
        horizon, m, span = self._model.horizon, self._model.control_dim, probe.span
        self._steps = max(round(style.length * horizon), 1)
        self._strides = round(effort.strides * min(1.0, max(0.04 * horizon / self._steps, 0.5)))
        if probe.timed and style.length < 0.035:
            # Only a tree that lasts as long as a plan meets moving things where the plan would.
            self._strides = max(horizon // self._steps, 1)
        room = self._own.most_numbers / (self._strides * (self._model.state_dim + m))
        self._count = SLAB * max(round(min(effort.particles, room) / SLAB), 1)
        self._hasty = effort.hasty
        if parameters is None:
            # Strides that are too long do less harm than a tree that ends too soon.
            raw = 0.5 + 0.3 * np.log2(self._count / SLAB) * rng.standard_normal(len(span.low) - m)
            parameters = parameters_at(span.low[m:], span.high[m:], raw)
        self._count = SLAB // 4 if effort.hasty or effort.particles <= SLAB // 2 else self._count
        self.parameters = parameters
        self._around = probe.surroundings(parameters, horizon / (self._steps * self._strides))
        low, high = probe.ridge_range if probe.ridges else (np.inf, np.inf)
        self._ceiling = low + style.ceiling * (high - low) if high > low else np.inf
        guess = self._problem.initial_controls
        least, most = span.low[:m], span.high[:m]
        self._guess = np.zeros((horizon, m)) if guess is None else unsquash(least, most, guess)
        self._history: list[Generation] = []
        self._changes: list[_Units] = []
        self._least_worth = np.inf
        self._stopped = np.zeros(len(inequalities(self._model)) + 2, int)
        self._backward, self._retreats = ends is not None, 0
        self._visits: Occupancy | None = None
        self._roots = self._problem.x0[:, None] if ends is None else ends
        numbers, none = np.arange(self._count) % self._roots.shape[1], np.zeros((1, self._count))
        self._parents = Generation(
            self._roots[:, numbers], self._new_controls(), numbers, none, none, none[0]
        )

    @property
    def units(self) -> np.ndarray:
        """How far each state moves in a stride."""
        return self._units.states

    @property
    def states(self) -> list[np.ndarray]:
        """(n, particles), after each stride."""
        return [generation.states for generation in self._history]

    def grown(self) -> Proposal:
        with np.errstate(all="ignore"):
            while self.spread():
                pass
            return self.trace_back()

    def spread(self) -> bool:
        """By one stride. False once it has taken its last, or has died out."""
        history, number = self._history, len(self._history)
        if number >= self._strides:
            return False
        children = self._children(self._parents)
        if len(children.parents) < self._count / 50 and self._retreats < self._own.retreats and number > 8:
            self._retreats += 1
            del history[max(number - 4 * self._retreats, 2) :]
            weights = np.ones(len(history[-1].parents))
        elif not len(children.parents):
            self._strides = number
            return False
        else:
            history.append(children)
            weights = self._weights(children, number)
            if number:
                # Of earlier generations, only what traces a path back is needed.
                history[-2] = history[-2]._replace(rows=history[-2].rows[:0].copy())
        edges = np.cumsum(np.nan_to_num(weights) + 1e-300)
        places = (np.arange(self._count) + self._rng.random()) * edges[-1] / self._count
        chosen = np.searchsorted(edges[:-1], places)
        parents = history[-1].some(chosen)
        self._parents = parents._replace(parents=chosen, controls=self._varied(parents.controls))
        return True

    def ancestries(self, lasts: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states and controls that led to the particles in these places of these generations, from the root on."""
        states, places = np.tile(self._problem.x0, (len(lasts), len(self._history) + 1, 1)), places.copy()
        controls = np.zeros((len(lasts), len(self._history), self._model.control_dim))
        for number, generation in reversed(list(enumerate(self._history))):
            born = lasts >= number
            states[born, number + 1] = generation.states[:, places[born]].T
            controls[born, number] = generation.controls[:, places[born]].T
            places[born] = generation.parents[places[born]]
        states[:, 0] = self._roots[:, places].T
        return states, controls

    def guesses(
        self, states: np.ndarray, controls: np.ndarray, strides: np.ndarray, misses: np.ndarray
    ) -> Plans:
        """A few unlike ones, of paths that take so many strides, and miss by so many."""
        stretches = strides * self._steps / self._model.horizon
        parameters = self._problem.stretched(np.tile(self.parameters, (len(strides), 1)), stretches)
        paths = Plans(states, controls, parameters)
        outlines = paths.resampled(16, strides).states / self.units
        chosen = unlike(outlines, (misses + self._own.near) ** 2 * (strides + 4), self._own.guesses)
        return take(paths, chosen).resampled(self._model.horizon, strides[chosen])

    def _weights(self, children: Generation, number: int) -> np.ndarray:
        probe, style, history = self._probe, self._style, self._history
        if self._visits is None or (number in self._own.calibrations and not self._retreats):
            self._visits = Occupancy(self.units, probe.angles, probe.placing | (not style.calm), self._rng)
            for earlier in history[-8:-1]:
                self._visits.add(earlier.states)
        origins = history[-2].states[:, children.parents] if number and style.calm else None
        misses = self._misses(children)
        arrived = not self._backward and probe.goal_rows.any() and misses.min() < 1
        if self._hasty and arrived and number > self._own.calibrations[2]:
            self._strides = min(self._strides, number + number // 5 + 2)
        return self._visits.add(children.states, origins) * (misses + self._own.near) ** -style.pull

    def trace_back(self) -> Proposal:
        history, model = self._history, self._model
        causes = [*(block.label for block in inequalities(model)), "a ridge of the running cost", "NaN"]
        stopped = dict(zip(causes, self._stopped.tolist(), strict=True))
        if not history:
            return Proposal(None, Blame(stopped, {}, np.inf))
        by_stride = [self._misses(generation) for generation in history]
        nearest = [np.argpartition(each, min(2, len(each) - 1))[:2] for each in by_stride]
        lasts = np.repeat(np.arange(len(history)), [*map(len, nearest)])
        misses = np.concatenate([each[chosen] for each, chosen in zip(by_stride, nearest, strict=True)])
        places = np.concatenate(nearest)

        best = misses.argmin()
        rows = self._excess(history[lasts[best]].ends)[:, places[best]]
        blocks = np.split(rows, np.cumsum([block.size for block in model.terminal]))
        missed = {block.label: float(part.max()) for block, part in zip(model.terminal, blocks, strict=False)}

        guesses = self.guesses(*self.ancestries(lasts, places), lasts + 1, misses)
        return Proposal(guesses, Blame(stopped, missed, float(misses[best])))

    def _children(self, parents: Generation) -> Generation:
        """Those that survive a stride."""
        number = len(self._history)
        first = np.full(self._count, number * self._steps)
        sighted = number <= self._own.sighted
        around = self._around if sighted else self._around._replace(sight=np.float64(GLANCE))
        reached = stride(self._model, around, first, self._steps, *parents[:2], self._backward)
        worth = reached.end_cost + self._model.horizon * reached.ridge
        children = Generation(*reached[:2], parents.parents, reached.rows, reached.ends, worth)
        if number == len(self._changes) <= self._own.calibrations[-1]:
            before = parents if sighted else parents._replace(rows=parents.rows[:0])
            self._calibrate(before if number else children._replace(states=parents.states), children)
        children = children.some(np.flatnonzero(self._survivors(reached)))
        self._least_worth = np.min(children.worth, initial=self._least_worth)
        return children

    def _survivors(self, reached: Stride) -> np.ndarray:
        broken = reached.rows > (self._style.give + 1e-6) * self._units.rows[:, None] + 1e-9
        sizes = np.cumsum([block.size for block in inequalities(self._model)], dtype=int)
        total = reached.states.sum(axis=0) + reached.ends.sum(axis=0) + reached.ridge + reached.end_cost
        causes = [part.any(axis=0) for part in np.split(broken, sizes)[:-1]]
        not_finite = ~(np.abs(total) < 1e100) | np.isnan(reached.rows).any(axis=0)
        causes += [reached.ridge > self._ceiling, not_finite]
        self._stopped += np.count_nonzero(causes, axis=1)
        return ~np.any(causes, axis=0)

    def _calibrate(self, parents: Generation, children: Generation) -> None:
        def change(name: str) -> np.ndarray:
            if len(getattr(parents, name)) != len(getattr(children, name)):
                return getattr(self._units, name)
            sizes = np.abs(getattr(children, name) - getattr(parents, name))
            # A few particles may have run away, or an angle may have come round.
            ordered = np.sort(np.where(np.isfinite(sizes), sizes, 0.0))
            return ordered[..., : self._count * 9 // 10].mean(axis=-1)

        self._changes.append(_Units(*map(change, _Units._fields)))
        if len(self._changes) - 1 in self._own.calibrations:
            recent = self._changes[len(self._changes) // 2 :]
            self._units = _Units(*(np.mean(sizes, axis=0) for sizes in zip(*recent, strict=True)))

    def _excess(self, ends: np.ndarray) -> np.ndarray:
        return np.where(self._probe.goal_rows[:, None], np.abs(ends), np.maximum(ends, 0))

    def _misses(self, generation: Generation) -> np.ndarray:
        """How many strides each particle is from the goal. Without a terminal equality, a low cost stands for it."""
        units = self._units
        if self._backward:
            away = generation.states - self._problem.x0[:, None]
            away = np.where(self._probe.angles[:, None], 2 * np.sin(away / 2), away)
            return np.sqrt(np.where(units.states > 0, units.states**-2.0, 0.0) @ away**2)
        squares = np.where(units.ends > 0, units.ends**-2.0, 0.0) @ self._excess(generation.ends) ** 2
        if units.worth > 0 and not self._probe.goal_rows.any():
            squares += (generation.worth - self._least_worth) / units.worth
        return np.sqrt(squares)

    def _new_controls(self) -> np.ndarray:
        m, span, rng = self._model.control_dim, self._probe.span, self._rng
        t = min(int(len(self._history) * self._steps * self._around.pace), self._model.horizon - 1)
        noise = rng.choice(self._own.spreads, (self._count, 1)) * rng.standard_normal((self._count, m))
        return squashed(span.low[:m], span.high[:m], self._guess[t] + prior_spread(self._problem) * noise).T

    def _varied(self, controls: np.ndarray) -> np.ndarray:
        fate, redrawn = self._rng.random(self._count), self._rng.random(controls.shape) < 0.7
        share = np.where(
            fate < self._own.kept, 0.0, np.where(fate < self._own.kept + self._own.nudged, 0.25, redrawn)
        )
        return controls + share * (self._new_controls() - controls)
