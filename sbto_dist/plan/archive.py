"""The best plan of every route that a run has seen."""

from typing import NamedTuple

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.plan.routes import clear_of_obstacles, route_leaders
from sbto_dist.problem import Problem, Target
from sbto_dist.sampler.resampling import systematic
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.local import Solved
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans, put, take

CONTENDER = 0.5
"""A route is a contender if it is within this share of the best cost."""
GOOD = 0.05
"""A plan is good if it is within this share of the best cost."""
REACH = 3.0
"""In temperatures. Routes up to this far above the best, or half as far as contenders go, are drawn about equally."""
SHAKES = (0.005, 0.01, 0.02, 0.03)
"""As shares of the distance that each state travels."""
WAVES = 8
STRANGERS = 4
"""The paths of an epoch that are polished, in case they are on a new route."""
DEAR, DEAR_SHARE = 2.0, 0.02
"""Routes that are this many best costs above the best take at most this share of a result."""


class Archive(NamedTuple):
    solved: Solved
    """Feasible, and cheapest first."""
    leads: bool = False
    """Whether new plans start from these, rather than from the cheap guesses."""

    @classmethod
    def of(cls, plans: Plans, costs: np.ndarray, status: np.ndarray, leads: bool = False) -> "Archive":
        return cls(Solved(plans, Outcome.of(status, costs)), leads)

    @property
    def costs(self) -> np.ndarray:
        return self.solved.outcome.cost

    def fits(self, subject: Problem | Target) -> bool:
        if isinstance(subject, Target):
            return False
        horizon, n, m = subject.horizon, len(subject.x0), subject.control_dim
        shapes = (horizon + 1, n), (horizon, m), (subject.parameter_dim,)
        return tuple(part.shape[1:] for part in self.solved.plans) == shapes

    def within(self, share: float) -> int:
        """How many routes cost at most this share more than the best."""
        return int(np.sum(self.costs <= self.costs[0] + share * abs(self.costs[0])))

    def gains_on(self, old: "Archive | None", fall: float, rivals: float) -> bool:
        """Whether the best cost has fallen by the first share, or more routes are within the second of it."""
        if old is None:
            return True
        cheaper = self.costs[0] < old.costs[0] - fall * abs(old.costs[0])
        return cheaper or self.within(rivals) > old.within(rivals)

    def cost_size(self, outcome: Outcome) -> float:
        """A best cost of about zero sets no scale, so then the first costs of these plans do."""
        first = np.abs(outcome.first_cost[np.isfinite(outcome.first_cost)])
        return max(abs(float(self.costs[0])), 1e-6 * float(np.median(first)) if first.size else 0.0)

    def good_share(self, outcome: Outcome) -> float:
        return float(np.mean(outcome.feasible_costs <= self.costs[0] + GOOD * self.cost_size(outcome)))

    def draw(self, count: int, temperature: float, rng: np.random.Generator) -> Plans:
        """Its plans, the cheap ones more often, each bent by slow waves that leave its ends in place."""
        reach = max(CONTENDER / 2 * abs(self.costs[0]), REACH * temperature)
        log_weights = -(np.minimum((self.costs - self.costs[0]) / reach, 10) ** 4)
        plans = take(self.solved.plans, rng.permutation(systematic(log_weights, count, rng)))
        _, length, n = plans.states.shape
        waves = np.sin(np.pi * np.outer(np.linspace(0, 1, length), np.arange(1, WAVES + 1))) / WAVES**0.5
        sizes = rng.choice(SHAKES, (count, 1, 1)) * np.abs(np.diff(plans.states, axis=1)).sum(axis=1)[:, None]
        return plans._replace(states=plans.states + sizes * (waves @ rng.standard_normal((count, WAVES, n))))


def succeeded(outcome: Outcome, best: float, share: float) -> np.ndarray:
    """A plan that stopped short of an optimum counts only if it is within this share of the best cost."""
    return outcome.feasible & (outcome.converged | (outcome.cost <= best + share * abs(best)))


def archived(problem: Problem, archive: Archive | None, found: Solved, temperature: float) -> Archive | None:
    """The archive with these plans too; None while no plan is feasible.

    A way through an obstacle that is only a cost is no route. It is kept only while nothing else is known.
    """
    known = len(archive.costs) if archive else 0
    plans, outcome = concatenate([archive.solved, found]) if archive else found
    usable = outcome.feasible & clear_of_obstacles(problem, plans.states)
    if not (usable := usable if usable.any() else outcome.feasible.copy()).any():
        return None
    usable[known:] &= succeeded(outcome, outcome.cost[usable].min(), CONTENDER)[known:]
    (plans, outcome), known = take((plans, outcome), usable), usable[:known].sum()
    model, leads = build_model(problem), bool(archive and archive.leads)
    leaders = route_leaders(model, plans.seen, plans.controls, outcome.cost, temperature, known)
    return Archive.of(take(plans, leaders), outcome.cost[leaders], outcome.status[leaders], leads)


def with_routes(samples: Solved, archive: Archive, tolerance: float) -> Solved:
    """The samples, where each route's best plan that they lack has taken the place of one that is least missed:
    first those that are not feasible, then repeats, and then the dearest."""
    costs, routes = samples.outcome.feasible_costs, archive.solved.plans.states
    sizes = np.ptp(routes, axis=(0, 1)) + 1e-9 * np.abs(routes).max()
    repeats, missing = np.zeros(len(costs)), []
    wanted = min(archive.within(DEAR) + int(DEAR_SHARE * len(costs)), len(routes), len(costs))
    for route, cost in enumerate(archive.costs[:wanted]):
        same = np.flatnonzero(np.isclose(costs, cost, 10 * tolerance, 1e-12))
        same = same[np.all(np.abs(samples.plans.states[same] - routes[route]) <= 0.05 * sizes, axis=(1, 2))]
        repeats[same] = np.where(np.arange(len(same)) > 0, np.arange(len(same)), -1)
        missing += [route] * (not len(same))
    places = np.lexsort((-costs, -repeats, samples.outcome.feasible))[: len(missing)]
    return put(samples, places, take(archive.solved, missing)) if missing else samples


def least_like(plans: Plans, archive: Archive | None) -> Plans:
    """The `STRANGERS` that are furthest from every archived plan."""
    every = max(plans.states.shape[1] // 16, 1)
    own = plans.states[:, None, ::every]
    known = archive.solved.plans.states[:, ::every] if archive else own[0]
    distances = np.sum(((own - known) / (own.std(axis=(0, 1, 2)) + 1e-300)) ** 2, axis=(2, 3)).min(axis=1)
    return take(plans, np.argsort(-distances, kind="stable")[:STRANGERS])
