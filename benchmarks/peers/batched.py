"""The peers that run on this project's own kernels: Riemannian gradient descent, and MPPI."""

from itertools import takewhile

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from benchmarks.common import trajectories
from sbto_dist.geometry.base import norm, project, where
from sbto_dist.geometry.retraction import retract, tighten
from sbto_dist.lanes.compiling import compiled
from sbto_dist.propose.repair import repair
from sbto_dist.transcription.density import Calibration
from sbto_dist.transcription.transcribe import density_of

ROLLOUTS = 128
STRIDE = 25


def descent(arena, iterations):
    """In double-shooting coordinates. Each sample's step grows while it lowers the cost, and else shrinks."""
    scales, forms = Calibration(rows=arena.setup.scales.rows), [True] * bool(arena.problem.relaxed) + [False]
    densities = [density_of(arena.problem, "double_shooting", scales, relaxed) for relaxed in forms]
    first, rollout = densities[0], density_of(arena.problem, "rollout", scales, forms[0])
    drawn = first.is_control | first.is_slack
    for sources in arena.sources():
        points = np.zeros((len(sources), first.size))
        points[:, drawn] = sources
        points[:, ~drawn] = np.asarray(trajectories(rollout, sources).states)[:, 1:].reshape(len(sources), -1)
        points = jnp.asarray(points)
        for density in densities:
            carry = repair(density, points), np.full(len(sources), 0.01)
            for _ in range(iterations // STRIDE):
                if not arena.late():
                    carry = jax.block_until_ready(_descend(density, carry))
            points = tighten(density.geometry, carry[0])
        yield np.asarray(trajectories(densities[-1], points).controls)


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


def anneal(cost, mean, progress, rng, noise, final_noise, sharpness, rollouts=ROLLOUTS):
    """MPPI: the mean moves to a softmax of standardised costs, under noise that falls geometrically.

    `progress` yields the share of the schedule at each iteration. Returns the cheapest point seen.
    """
    lowest, best = np.inf, mean
    for share in progress:
        normal = rng.standard_normal((rollouts // 2, len(mean)), np.float32)
        points = mean + noise * (final_noise / noise) ** share * np.concatenate([normal, -normal])
        points[0] = mean
        costs = np.asarray(cost(points))
        points, costs = points[np.isfinite(costs)], costs[np.isfinite(costs)]
        mean = softmax(-sharpness * costs / (costs.std() + 1e-12)) @ points
        if costs.min() < lowest:
            lowest, best = costs.min(), points[costs.argmin()]
    return best


def mppi(arena, iterations, penalty, noise, sharpness):
    """Restarted from the controls of each guess, with the squared violations as a penalty."""
    density = density_of(arena.problem, "rollout", arena.setup.scales, relaxed=False)
    rng, free = np.random.default_rng(arena.config.seed), density.is_control
    for guess in arena.guesses():
        point = density.points_of(guess.states[None], guess.controls[None])
        point[0, free] = anneal(
            lambda controls: _penalised(density, controls, penalty),
            point[0, free],
            takewhile(lambda _: not arena.late(), np.linspace(0, 1, iterations)),
            rng,
            *(noise, noise / 30, sharpness),
        )
        yield np.asarray(trajectories(density, point).controls)


@compiled
def _penalised(density, controls, penalty):
    points = jnp.zeros((len(controls), len(density.is_control))).at[:, density.is_control].set(controls)
    misses = norm(density.geometry.residual(density.close_slacks(points, 1e-12)))
    return density.cost(points) + penalty * misses**2
