"""The learner of a controller: it regresses, keeps the best by trial, and briefs the workers."""

import math
import time
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from sbto_dist.control.closing import ClosedLoop
from sbto_dist.control.policy import Policy, Standardiser, untrained
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learning.controller import blend, pricing, scales, tuning, work
from sbto_dist.learning.controller.adjoints import Appraisal
from sbto_dist.learning.controller.critic import Critic, Prices, Wiring, critic_features
from sbto_dist.learning.controller.episodes import Episodes, begun, cases_of
from sbto_dist.learning.controller.fitting import fitted
from sbto_dist.learning.controller.heats import Entrant, Heats, Trainees, after_heat, heats_for
from sbto_dist.learning.controller.optimiser import trainee_of
from sbto_dist.learning.controller.regression import Lessons
from sbto_dist.learning.controller.setup import ControlSetup, wiring_of
from sbto_dist.learning.controller.state import Brief, ControlState, Kept, Shift
from sbto_dist.learning.controller.tuning import USUAL, Variant
from sbto_dist.learning.controller.work import Harvest, Rolled
from sbto_dist.plan.site import Site
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.plans import take

IMITATED_EPOCHS, IMITATED_SHARE = 80, 0.2
"""The controller is first fitted to the plans' regulator, for at most so many epochs and this share of the run."""
GUIDED = 0.5
"""Then this share of the episodes start along a plan. It falls to none by the end."""
FIRST_CAUTION = 0.2
PRICING_TRIALS, CHOOSING_TRIALS = (16, 1), (5, 2)
"""How many there are, and the power of the run's progress in which they are evenly spaced."""
SECONDS_A_TRIAL = 40.0
"""A short run has fewer trials that only choose, since each takes a second or two. One alone would choose nothing."""
BRIEF_RUN = 240.0
"""Through contact, the exact adjoint takes half a minute to compile. A shorter run does without one that it doubts
from the start."""


class ControllerLearner:
    """A `Learner`, whose task is a chunk's number and its episodes.

    With a `deadline`, by `time.time`, the schedules follow the clock so as to end there.
    """

    def __init__(
        self, setup: ControlSetup, deadline: float | None, site: Site, variant: Variant = USUAL
    ) -> None:
        self.setup, self.config, self._deadline, self._site = setup, site.config, deadline, site
        self._variant = variant
        self._updated_at: float | None = None

    def described(self) -> Callable[[Site], "ControllerLearner"]:
        return partial(ControllerLearner, self.setup, self._deadline)

    @cached_property
    def closed(self) -> ClosedLoop:
        return self._site.subject.integrated(self.setup.integrator)

    @cached_property
    def wiring(self) -> Wiring:
        return wiring_of(self.closed, self.setup)

    @cached_property
    def _window(self) -> int:
        return tuning.window_of(self.config.control, self.closed.plant)

    @in_float64
    def first(self) -> ControlState:
        config, own, setup = self.config, self.config.control, self.setup
        rng, count = rng_for(config.seed, Stream.NETWORKS), tuning.episodes_of(own, self.closed.plant)
        shifts = [
            [begun(self.closed, setup, count, 1.0, rng) for _ in range(config.sampler.chunks)]
            for _ in range(1 + config.overlap)
        ]
        cases, moment = cases_of(self.closed, setup, shifts[0][0]), shifts[0][0].moment
        seen = setup.recall.features(np, moment.memory, np.zeros((count, setup.recall.observations))).shape[1]
        arguments = cases, moment.x, moment.commanded, cases.delay, setup.row_scales
        known = jax.eval_shape(partial(critic_features, self.wiring), *arguments).shape[1]
        networks, policy, critic = self._entrant(seen, known, rng)
        agreement = blend.Agreement(doubted=not self.closed.failed)
        heats = heats_for(setup.recall.controls) if tuning.tuning_for(self.closed.plant).heats else Heats(0)
        brief = self._brief(0, 0.0, heats, policy, critic, setup.prices, agreement)
        first, *second = (Shift(brief, _stacked(chunks)) for chunks in shifts)
        after = second[0] if second else None
        return ControlState(0, setup, networks, agreement, first, after, None, 0.0, heats)

    def _entrant(self, seen: int, known: int, rng: np.random.Generator) -> Entrant:
        """Untrained, with so many inputs for the controller and for the critic."""
        own, setup = self.config.control, self.setup
        layers = untrained(seen, own.width, own.depth, setup.recall.controls, rng)
        outputs = Standardiser(setup.usual_cost, 1.0)
        critic = Critic(untrained(known, own.width, own.depth, 1, rng), scales.unit(known), outputs)
        networks = Trainees(trainee_of(layers), trainee_of(critic.layers), layers, FIRST_CAUTION)
        return Entrant(networks, Policy(layers, scales.unit(seen), setup.outputs), critic)

    def tasks(self, state: ControlState, stale: bool) -> tuple[Brief, list[tuple[int, Episodes]]]:
        brief, episodes = state.next if stale else state.latest
        return brief, [(chunk, take(episodes, chunk)) for chunk in range(self.config.sampler.chunks)]

    @in_float64
    def diffuse(self, shared: tuple[int, Brief], task: tuple[int, Episodes]) -> Rolled:
        rng = rng_for(self.config.seed, Stream.PATHS, shared[0], task[0])
        return work.rolled(self.closed, self.setup, self.wiring, shared[1], task[1], self._window, rng)

    @in_float64
    def label(self, shared: tuple[int, Brief], task: tuple[int, Episodes], paths: Rolled) -> Harvest:
        (epoch, brief), (chunk, episodes), config = shared, task, self.config
        rng = rng_for(config.seed, Stream.LABELS, epoch, chunk)
        found = work.harvest(self.closed, self.setup, self.wiring, brief, episodes, paths, rng)
        if brief.on_trial is None:
            return found
        # Every trial has the same episodes, so that their luck does not choose between controllers.
        rng = rng_for(self._site.config.seed, Stream.REVIEWS, 0, chunk)
        return found._replace(
            marks=work.tried(self.closed, self.setup, brief.on_trial, config.sampler.chunks, rng)
        )

    @in_float64
    def update(self, state: ControlState, batches: Sequence[Harvest]) -> tuple[ControlState, dict[str, Any]]:
        config, used, latest = self.config, state.next.brief, state.latest.brief
        examples, measures = [each.examples for each in batches], [each.measures for each in batches]
        rng = rng_for(config.seed, Stream.UPDATES, state.epoch)
        entrant, metrics = fitted(state, examples, config.control, rng, self._variant.rate)

        heats, briefed = state.heats, state.epoch + 1 + config.overlap
        valid = np.concatenate([each.valid for each in examples]) > 0
        costs, final_costs = np.concatenate([each.costs for each in measures], axis=1)[:, valid]
        prices = pricing.with_costs(latest.terms.prices, costs, final_costs)
        agreement = state.agreement
        best = state.best
        metrics |= {name: sum(getattr(each, name) for each in measures) for name in ("failures", "dropped")}
        metrics |= {"mean_cost": costs.mean() if len(costs) else np.nan, "noise": used.terms.noise.mean()}
        metrics |= {"exact_weight": used.exact_weight} | (
            {} if self._deadline is None else {"timed": used.progress}
        )
        if used.exact:
            agreement = blend.with_epoch(agreement, [each.comparison for each in measures if each.comparison])
        if used.on_trial is not None:
            marks = concatenate([each.marks for each in batches if each.marks])
            prices = pricing.with_trial(prices, self.setup.prices, self.setup.strict, marks)
            if best is None or not marks.is_worse(best.marks, prices):
                best = Kept(used.on_trial, marks, state.epoch)
            metrics |= marks.metrics(self.setup.strict)
            if heats.ends_at(state.epoch):
                heats, winner = after_heat(heats, entrant, marks, prices, briefed, latest.progress)
                entrant = winner or self._entrant(*_inputs(used), rng)
        metrics |= {"clipped": agreement.clipped}

        progress, (networks, policy, critic) = self._progress(state), entrant
        brief = self._brief(state.epoch + 1, progress, heats, policy, critic, prices, agreement)
        if heats.ends_at(briefed) or self._trials_by(progress) > self._trials_by(latest.progress):
            brief = brief._replace(on_trial=brief.terms.policy._replace(layers=networks.average))
        shift = Shift(brief, _stacked([each.episodes for each in batches]))
        following, after = (state.after, shift) if state.after else (shift, None)
        state = ControlState(
            state.epoch + 1, self.setup, networks, agreement, following, after, best, used.progress, heats
        )
        return state, {"stage": "adjoint"} | {name: float(value) for name, value in metrics.items()}

    def finished(self, state: ControlState) -> bool:
        return state.epoch >= self.config.epochs or (self._deadline is not None and state.done >= 1)

    @in_float64
    def warm_up(self, state: ControlState) -> None:
        brief, episodes = state.next
        count, (seen, known) = self._window * episodes.steps.shape[1], _inputs(brief)
        shapes = (), (seen,), brief.terms.noise.shape, brief.terms.noise.shape, (known,), ()
        blank = Lessons(*(np.zeros((count, *shape), np.float32) for shape in shapes))
        examples = [blank] * self.config.sampler.chunks
        fitted(
            state._replace(epoch=1, heats=Heats(0)), examples, self.config.control, np.random.default_rng(0)
        )

    def _trials_by(self, progress: float) -> int:
        """Prices must rise early. With none, a trial only chooses the best controller, which is one of the last."""
        count, power = PRICING_TRIALS if len(self.setup.strict) else CHOOSING_TRIALS
        if self.config.seconds and not len(self.setup.strict):
            affordable = math.ceil(self.config.seconds / SECONDS_A_TRIAL)
            count = min(count, affordable) if affordable > 1 else 0
        return int(progress**power * (self.config.control.trials or count) + 1e-9)

    def _progress(self, state: ControlState) -> float:
        """The share of the schedule, at the epoch that is briefed after this update."""
        config, before, now = self.config, state.latest.brief.progress, time.time()
        counted = (state.epoch + 2 + config.overlap) / max(config.schedule_epochs or config.epochs, 1)
        if self._deadline is None:
            return max(before, counted)
        last, self._updated_at = self._updated_at or now, now
        timed = (
            1.0 if now >= self._deadline else before + (1 - before) * (now - last) / (self._deadline - last)
        )
        return max(timed, counted)

    def _brief(
        self,
        epoch: int,
        progress: float,
        heats: Heats,
        policy: Policy,
        critic: Critic,
        prices: Prices,
        agreement: blend.Agreement,
    ) -> Brief:
        setup, horizon = self.setup, self.setup.recall.horizon
        asked = self.config.control.adjoint if setup.has_adjoint else "score"
        brief_run = (self.config.seconds or math.inf) < BRIEF_RUN
        if asked == "both" and brief_run and setup.rough and agreement.doubted and not agreement.epochs:
            asked = "score"
        weight = {"exact": 1.0, "score": 0.0, "both": blend.exact_weight(agreement)}[asked]
        exact = asked == "exact" or (asked == "both" and blend.is_worth_it(agreement, epoch))

        schedule = tuning.schedule_for(
            setup.rough, bool(setup.guides), asked == "score" or (asked == "both" and agreement.doubted)
        )
        noise = self._variant.noise * tuning.between(schedule.noise, heats.noise_stage(epoch, progress))
        lookahead = self._variant.lookahead * tuning.between(schedule.lookahead, heats.stage(epoch, progress))
        share = 1 / (horizon or lookahead)
        noises, discount = np.full(setup.recall.controls, noise), 1.0 if horizon else 1 - share
        terms = Appraisal(policy, noises, critic, prices, setup.row_scales, share, discount)
        terms = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), terms)
        imitating = bool(setup.guides) and epoch < IMITATED_EPOCHS and progress < IMITATED_SHARE
        guided = 1.0 if imitating else GUIDED * max(1 - progress, 0.0)
        return Brief(terms, exact, weight * exact, progress, imitating, guided, None)


def _inputs(brief: Brief) -> tuple[int, int]:
    """How many the controller has, and the critic."""
    return len(brief.terms.policy.inputs.mean), len(brief.terms.critic.inputs.mean)


def _stacked(chunks: Sequence[Episodes]) -> Episodes:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *chunks)
