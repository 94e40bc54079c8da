"""The peers that run on this project's own kernels: Riemannian gradient descent, and MPPI."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from benchmarks.common import trajectories
from sbto_dist.compiling import compiled
from sbto_dist.geometry.base import norm, project, where
from sbto_dist.geometry.retraction import retract, tighten
from sbto_dist.search.guesses import with_states
from sbto_dist.search.repair import repair
from sbto_dist.transcription.density import Scales
from sbto_dist.transcription.transcribe import density_of

ROLLOUTS = 128
STRIDE = 25


class Descent:
    """In double-shooting coordinates. Each sample's step grows while it lowers the cost, and else shrinks."""

    batch = 32

    def __init__(self, arena, iterations):
        scales = Scales(rows=arena.setup.scales.rows)
        self.trained, self.exact = (
            density_of(arena.problem, "double_shooting", scales, relaxed) for relaxed in (True, False)
        )
        self.relaxed, self.iterations = bool(arena.problem.relaxed), iterations

    def warm_up(self, sources):
        self(sources, np.inf, STRIDE)

    def __call__(self, sources, deadline, iterations=None):
        density = self.trained
        points = np.zeros((len(sources), len(density.is_control)))
        points[:, density.is_control | density.is_slack] = sources
        points = with_states(density, jnp.asarray(points))[1]
        for density in [self.trained] * self.relaxed + [self.exact]:
            carry = repair(density, points), np.full(len(sources), 0.01)
            for _ in range((iterations or self.iterations) // STRIDE):
                if time.perf_counter() < deadline:
                    carry = jax.block_until_ready(_descend(density, carry))
            points = tighten(density.geometry, carry[0])
        return trajectories(density, points).controls


@compiled
def _descend(density, carry):
    geometry = density.geometry

    def step(_, carry):
        frame, length = carry
        cost, transpose = jax.vjp(density.cost, frame.point)
        slope = project(geometry, frame, transpose(jnp.ones_like(cost))[0]).vector
        trial = retract(geometry, frame, -length[:, None] * slope, 1e-8, 1)
        better = trial.converged & (density.cost(trial.frame.point) < cost)
        point = where(better, trial.frame.point, frame.point)
        return geometry.linearize(point), length * jnp.where(better, 1.3, 0.4)

    frame, length = jax.lax.fori_loop(0, STRIDE, step, (geometry.linearize(carry[0]), carry[1]))
    return frame.point, length


def anneal(cost, mean, progress, rng, noise, final_noise, sharpness):
    """MPPI: the mean moves to a softmax of standardised costs, under noise that falls geometrically.

    `progress` yields the share of the schedule at each iteration. Returns the cheapest point seen.
    """
    lowest, best = np.inf, mean
    for share in progress:
        normal = rng.standard_normal((ROLLOUTS // 2, len(mean)), np.float32)
        points = mean + noise * (final_noise / noise) ** share * np.concatenate([normal, -normal])
        points[0] = mean
        costs = np.asarray(cost(points))
        points, costs = points[np.isfinite(costs)], costs[np.isfinite(costs)]
        mean = softmax(-sharpness * costs / (costs.std() + 1e-12)) @ points
        if costs.min() < lowest:
            lowest, best = costs.min(), points[costs.argmin()]
    return best


class Mppi:
    """Restarted from each source, with the squared violations as a penalty."""

    batch = 1

    def __init__(self, arena, iterations, penalty, noise, sharpness=4.0):
        self.density = density_of(arena.problem, "rollout", arena.setup.scales, relaxed=False)
        self.iterations, self.penalty, self.tuning = iterations, penalty, (noise, noise / 30, sharpness)
        self.rng = np.random.default_rng(arena.config.seed)

    def warm_up(self, sources):
        self(sources, 0.0)

    def __call__(self, sources, deadline):
        density = self.density
        progress = (s for s in np.linspace(0, 1, self.iterations) if not s or time.perf_counter() < deadline)
        best = anneal(
            lambda controls: _penalised(density, controls, self.penalty),
            sources[0, density.is_control],
            progress,
            self.rng,
            *self.tuning,
        )
        point = np.zeros_like(sources)
        point[0, density.is_control] = best
        return trajectories(density, point).controls


@compiled
def _penalised(density, controls, penalty):
    points = jnp.zeros((len(controls), len(density.is_control))).at[:, density.is_control].set(controls)
    misses = norm(density.geometry.residual(density.close_slacks(points, 1e-12)))
    return density.cost(points) + penalty * misses**2
