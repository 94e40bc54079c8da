"""Several controllers, of other seeds and settings, each trained on one worker. The best replace the worst.

This is population-based training (Jaderberg and others, 2017). An epoch of the loop is a generation: many epochs of
each member, and then one trial of each in the same episodes.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.controller import work
from sbto_dist.learning.controller.learner import ControllerLearner
from sbto_dist.learning.controller.pricing import Marks
from sbto_dist.learning.controller.setup import ControlSetup
from sbto_dist.learning.controller.state import ControlState, Kept, PopulationState, Rival, Term
from sbto_dist.learning.controller.tuning import Variant
from sbto_dist.plan.site import Site
from sbto_dist.sampler.state import Stream, rng_for

GENERATIONS, SHORTEST = 12, 20
"""About so many make a run, since each ends with a trial of a second or two. None has fewer epochs than the second."""
TRIALS_SHARE, FEWEST = 0.1, 4
"""A short run has fewer generations, down to so many, so that its trials take only this share of its seconds."""
REPLACED = 0.25
"""The share of the members that each generation replaces, by as many of the best."""
REACH = Variant(rate=2.0, noise=1.4, lookahead=1.5)
"""The factors, up or down, within which the settings stay. A copy's differ by a third of that from its original's."""


class Raised(NamedTuple):
    """A member, after a generation."""

    member: Rival
    epoch_seconds: float
    """The median, which leaves out the compiling."""
    seconds: float
    mean_cost: float
    marks: Any = None
    trial_seconds: float = 0.0


class MemberLearner(ControllerLearner):
    """Its schedule is the population's."""

    def __init__(self, setup: ControlSetup, site: Site, place: int, variant: Variant, term: Term) -> None:
        super().__init__(setup, None, site, variant)
        seed = (
            rng_for(site.config.seed, Stream.MEMBERS, 0, place).integers(2**32) if place else site.config.seed
        )
        self.config, self._term = replace(site.config, seed=int(seed)), term

    def _progress(self, state: ControlState) -> float:
        first, last, begin, end = self._term
        timed = begin + (end - begin) * (state.epoch + 1 - first) / (last - first)
        return max(timed, super()._progress(state))

    def _trials_by(self, progress: float) -> int:
        """The population's own trials choose the best, so a member's serve only its prices."""
        return super()._trials_by(progress) if len(self.setup.strict) else 0


class PopulationLearner:
    """A `Learner`, whose task is a member's place and the member. `deadline` is as for one controller."""

    def __init__(self, setup: ControlSetup, deadline: float | None, site: Site) -> None:
        self.setup, self._deadline, self._site, self._updated_at = setup, deadline, site, time.time()
        self.config = replace(site.config, overlap=False)

    def described(self) -> Callable[[Site], "PopulationLearner"]:
        return partial(PopulationLearner, self.setup, self._deadline)

    def first(self) -> PopulationState:
        """The first member has the seed and the settings of a run with no population."""
        rng, term, members = rng_for(self.config.seed, Stream.MEMBERS, 1), self._term(0, 0.0, None), {}
        for place in range(self.config.control.population):
            variant = _varied(Variant(), bool(place), rng)
            members[str(place)] = Rival(
                MemberLearner(self.setup, self._site, place, variant, term).first(), variant
            )
        return PopulationState(0, members, None, term)

    def tasks(self, state: PopulationState, stale: bool) -> tuple[Term, list[tuple[int, Rival]]]:
        return state.term._replace(last=min(state.term.last, self.config.epochs)), [*enumerate(state.each)]

    @in_float64
    def diffuse(self, shared: tuple[int, Term], task: tuple[int, Rival]) -> Raised:
        (_, term), (place, (state, variant)) = shared, task
        learner = MemberLearner(self.setup, self._site, place, variant, term)
        moments = [time.monotonic()]
        costs = []
        while state.epoch < term.last:
            brief, tasks = learner.tasks(state, stale=True)
            own = state.epoch, brief
            state, metrics = learner.update(
                state, [learner.label(own, each, learner.diffuse(own, each)) for each in tasks]
            )
            moments.append(time.monotonic())
            costs.append(metrics["mean_cost"])
        seconds = float(np.median(np.diff(moments))), moments[-1] - moments[0]
        return Raised(Rival(state, variant), *seconds, float(np.mean(costs[-SHORTEST:])))

    @in_float64
    def label(self, shared: tuple[int, Term], task: tuple[int, Rival], raised: Raised) -> Raised:
        began, closed = time.monotonic(), self._site.subject.integrated(self.setup.integrator)
        rng = rng_for(self.config.seed, Stream.REVIEWS, 1)
        marks = work.tried(closed, self.setup, raised.member.state.newest, 1, rng)
        return raised._replace(marks=marks, trial_seconds=time.monotonic() - began)

    def update(
        self, state: PopulationState, batches: Sequence[Raised]
    ) -> tuple[PopulationState, dict[str, Any]]:
        members, best = [each.member for each in batches], state.best
        # By the dearest prices that any member has come to, so that all are marked alike.
        own = [member.state.latest.brief.terms.prices for member in members]
        prices = jax.tree.map(lambda *each: np.max(each, axis=0), *own)
        order = np.argsort([each.marks.mean_score(prices) for each in batches], kind="stable")
        leader = batches[order[0]]
        marks: Marks = leader.marks
        if best is None or not marks.is_worse(best.marks, prices):
            best = Kept(leader.member.state.newest, marks, state.epoch)

        rng = rng_for(self.config.seed, Stream.MEMBERS, 2, state.epoch)
        count = math.ceil(REPLACED * len(order))
        # In a later heat the networks are new, and say nothing of the earlier ones that a member holds.
        racing = any(member.state.heats.held and member.state.heats.length for member in members)
        for good, bad in zip(order[: count * (not racing)], order[::-1], strict=False):
            members[bad] = members[good]._replace(variant=_varied(members[good].variant, 1 / 3, rng))

        trained, done = leader.member.state.epoch, self._done(state, leader.member.state)
        term = self._term(trained, done, self._pace(batches))
        state = PopulationState(state.epoch + 1, {str(i): each for i, each in enumerate(members)}, best, term)
        metrics = marks.metrics(self.setup.strict) | {"mean_cost": leader.mean_cost, "member_epochs": trained}
        metrics |= {"median_trial_cost": np.median([each.marks.costs.mean() for each in batches])}
        metrics |= {f"{name}_factor": factor for name, factor in leader.member.variant._asdict().items()}
        metrics |= {"leader": order[0], "timed": max(done, trained / self.config.epochs)}
        return state, {"stage": "generation"} | {name: float(value) for name, value in metrics.items()}

    def finished(self, state: PopulationState) -> bool:
        return state.trained >= self.config.epochs or (self._deadline is not None and state.done >= 1)

    def warm_up(self, state: PopulationState) -> None:
        """It compiles nothing."""

    def _done(self, before: PopulationState, member: ControlState) -> float:
        late = self._deadline is not None and time.time() >= self._deadline
        return 1.0 if late else max(before.term.end, member.done)

    def _pace(self, batches: Sequence[Raised]) -> tuple[float, float]:
        """The seconds in which all the members take an epoch, and those that a generation takes besides."""
        last, self._updated_at = self._updated_at, time.time()
        epoch, training, trial = np.mean(
            [(b.epoch_seconds, b.seconds, b.trial_seconds) for b in batches], axis=0
        )
        # Members may have to take turns at the workers.
        turns = max((self._updated_at - last) / (training + trial), 1.0)
        return turns * epoch, turns * trial

    def _term(self, first: int, done: float, pace: tuple[float, float] | None) -> Term:
        length = max(math.ceil((self.config.schedule_epochs or self.config.epochs) / GENERATIONS), SHORTEST)
        end = done
        if self._deadline is not None and pace is None:
            length = SHORTEST
        elif self._deadline is not None and self.config.seconds and pace and done < 1:
            share = float(
                np.clip(pace[1] / (TRIALS_SHARE * self.config.seconds), 1 / GENERATIONS, 1 / FEWEST)
            )
            end = 1.0 if done > 1 - 1.5 * share else done + share
            seconds = (self._deadline - time.time()) * (end - done) / (1 - done)
            length = min(max(int((seconds - pace[1]) / pace[0]), SHORTEST), length)
        return Term(first, first + length, done, end)


def _varied(variant: Variant, share: float, rng: np.random.Generator) -> Variant:
    reach = np.array(REACH)
    factors = np.array(variant) * reach ** (share * rng.uniform(-1, 1, len(reach)))
    return Variant(*np.clip(factors, 1 / reach, reach).tolist())
