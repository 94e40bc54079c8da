"""The search for feasible starts: the guess is scattered at random, and each copy is repaired.

Copies of a guess that runs through an obstacle fall on its different sides, so the starts do too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.config import Config
from sbto_dist.errors import NoStart
from sbto_dist.geometry.base import norm
from sbto_dist.geometry.retraction import tighten
from sbto_dist.lanes.compiling import compiled, concatenate
from sbto_dist.problem.problem import Problem
from sbto_dist.problem.target import Target
from sbto_dist.propose.guesses import draw_guesses, first_range
from sbto_dist.propose.repair import repair
from sbto_dist.propose.survey import Survey, naming_derivatives
from sbto_dist.solver.local import LocalSolver
from sbto_dist.solver.options import REPAIR
from sbto_dist.solver.scaling import scales_of
from sbto_dist.solver.shooting import Shooting
from sbto_dist.transcription import calibration
from sbto_dist.transcription.density import Calibration, Density, Measures, energy
from sbto_dist.transcription.diagnosis import blame
from sbto_dist.transcription.model import build_model, forced_violation
from sbto_dist.transcription.parameters import as_trajectories
from sbto_dist.transcription.plans import Plans, take
from sbto_dist.transcription.transcribe import density_of
from sbto_dist.transcription.verdict import try_kernels

ROUNDS = ((1.0, 0.0), (0.2, 0.0), (0.5, 1.0), (1.0, 3.0), (0.01, 0.0), (0.1, 0.3))
"""(width, slow waves) of the scatter. Later rounds are tried while few copies can be repaired."""
DETOUR = (0.1, 0.5)
"""Smooth and mild: the repair pulls a rough or wild guess back towards the direct way."""
BATCH = 32
ALLOWANCE = 1e-10

Scatter = Callable[..., Array]
"""A batch of points, for a size of the prior's noise and one of slow waves."""


class Starts(NamedTuple):
    points: np.ndarray
    """(K, d), feasible. Without constraints: one point, the guess itself."""
    scales: Calibration


class Unmet(NoStart):
    """`misses` are those of the nearest attempt, by each constraint's label."""

    def __init__(self, misses: dict[str, float], attempts: int, remark: str) -> None:
        super().__init__(misses, attempts, remark)
        self.misses, self._attempts, self._remark = misses, attempts, remark

    def __str__(self) -> str:
        return self.naming(self.misses)

    def naming(self, misses: dict[str, float]) -> str:
        worst = sorted((misses or self.misses).items(), key=lambda miss: -miss[1])
        listed = ", ".join(f"{label} by {size:.3g}" for label, size in worst)
        return (
            f"no feasible start was found: the nearest of {self._attempts} attempts misses {listed}. Check that it "
            f"can be met within the horizon and the control bounds, or start from a better guess{self._remark}"
        )


class _Repaired(NamedTuple):
    points: Array
    measures: Measures
    energies: Array
    """Infinite where the point is no use as a start."""
    misses: Array
    """The norm of the scaled residual."""


def find_starts(
    subject: Problem | Target,
    config: Config,
    survey: Callable[[], Survey],
    derivatives: bool = True,
    seeds: Plans | None = None,
) -> Starts:
    """Up to `sampler.starts` feasible ones. Raises `ProblemError` if the subject is wrong or has none.

    Without `derivatives`, an unconstrained subject need not have any. Up to three quarters of the starts come from
    `seeds`, and all if no guess can be repaired. The last resort is the local solver, with the `survey`.
    """
    rng, count, width = np.random.default_rng(config.seed), config.sampler.starts, config.sampler.source_width
    density = density_of(subject, config.coordinates)
    propose = scatter(subject, density, width, rng)
    probes = jnp.concatenate([propose(share, 0.0)[: BATCH // 4] for share in (1.0, 1.0, 0.2, 0.01)])
    try_kernels(density, probes)
    if density.flat and not derivatives:
        calibration.require_finite_cost(density, probes)
        return Starts(density.origin[None], Calibration())
    scales = calibration.calibrate(density, probes)
    if density.flat:
        return Starts(density.origin[None], scales)
    density = density.calibrated(scales)
    far = [] if seeds is None else _from_seeds(subject, density, seeds)
    if far:
        near, tried = _search(density, propose, count - min(len(far), 3 * count // 4), [DETOUR])
        far = far[: count - len(near)]
    else:
        far = _search(density, propose, int(config.sampler.detours * count), [DETOUR])[0]
        near, tried = _search(density, propose, count - len(far), ROUNDS)
    if not near + far and isinstance(subject, Problem):
        allowance = max(ALLOWANCE, forced_violation(subject, build_model(subject)) / 4)
        scales = scales._replace(allowance=np.array(allowance))
        touching = density.calibrated(scales)
        near = [] if seeds is None else _from_seeds(subject, touching, seeds)
        if near := near or _from_local_solver(survey(), touching, count, rng):
            density = touching
    if not near + far:
        raise _why_not(density, concatenate(tried), _too_many_equalities(subject))
    points = np.array(near + far)
    if density.is_slack.any():
        thresholds = calibration.slack_thresholds(density, jnp.asarray(np.resize(points, probes.shape)))
        scales = scales._replace(slack_thresholds=thresholds)
    return Starts(points, scales)


def scatter(subject: Problem | Target, density: Any, width: float, rng: np.random.Generator) -> Scatter:
    """The guesses as points of the density. Those of a `Target`, or with no constraint, are plain Gaussian."""

    def gaussian(rough: float, slow: float) -> Array:
        offsets = (rough + slow) * width * rng.normal(size=(BATCH // 2, density.size))
        return jnp.asarray(density.origin + np.concatenate([offsets, -offsets]))

    if isinstance(subject, Target) or density.flat:
        return gaussian
    shooting = Shooting.of(subject, relaxed=True)
    low, high = shooting.decision_bounds
    with naming_derivatives(shooting):
        span = first_range(shooting, low, high, rng)

    def guessed(*scatters: float) -> Array:
        with naming_derivatives(shooting):
            plans = draw_guesses(shooting, span, BATCH, width, rng, scatters)
        return jnp.asarray(density.points_of(*as_trajectories(plans)))

    return guessed


def move_starts(density: Density, points: np.ndarray) -> np.ndarray:
    """The starts of a similar problem, repaired for this one, each in its place. Copies of the others
    stand in for those that cannot be; if none can, the result is empty."""
    if density.flat:
        return points
    padded = np.resize(points, (-(-len(points) // BATCH), BATCH, points.shape[1]))
    attempts = concatenate([_attempt(density, jnp.asarray(batch)) for batch in padded])
    attempts = take(attempts, slice(len(points)))
    moved, usable = attempts.points, np.isfinite(attempts.energies)
    if not usable.any():
        return moved[:0]
    return np.where(usable[:, None], moved, np.resize(moved[usable], moved.shape))


def _search(
    density: Density, propose: Scatter, count: int, rounds: Sequence[tuple[float, float]]
) -> tuple[list[np.ndarray], list[_Repaired]]:
    """Up to `count` starts, and the attempts that gave none."""
    found: list[np.ndarray] = []
    tried: list[_Repaired] = []
    for share, slow in rounds:
        # A round goes on for as long as it yields.
        for _ in range(4 * -(-count // BATCH)):
            attempt = _attempt(density, propose(share, slow))
            found += list(attempt.points[usable := np.isfinite(attempt.energies)])
            if len(found) >= count:
                return found[:count], tried
            if not usable.any():
                tried.append(attempt)
                break
    return found, tried


def _from_local_solver(found: Survey, density: Any, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Its repair copes with rollouts that run away, and with inequalities that must be touched."""
    shooting, starts = Shooting.of(found.probe.shooting.problem, relaxed=True), list[np.ndarray]()
    for _ in range(-(-count // BATCH) * bool(found.success or found.by_trees)):
        guessed = draw_guesses(shooting, found.span, BATCH, found.width, rng)
        starts += _repaired(LocalSolver(shooting, found.scales), density, guessed)
    return starts[:count]


def _from_seeds(problem: Any, density: Density, seeds: Plans) -> list[np.ndarray]:
    shooting, count = Shooting.of(problem, relaxed=True), len(seeds.states)
    solver = LocalSolver(shooting, scales_of(shooting, seeds))
    batches = np.resize(np.arange(count), (-(-count // BATCH), BATCH))
    return [start for batch in batches for start in _repaired(solver, density, take(seeds, batch))][:count]


def _repaired(solver: LocalSolver, density: Any, plans: Plans) -> list[np.ndarray]:
    points = _close_slacks(density, density.points_of(*as_trajectories(solver.run(plans, REPAIR).plans)))
    attempt = jax.device_get(_judge(density, tighten(density.geometry, points)))
    return list(attempt.points[np.isfinite(attempt.energies)])


@compiled
def _close_slacks(density: Density, points: Array) -> Array:
    return density.close_slacks(points, ALLOWANCE / 10)


def _too_many_equalities(subject: Problem | Target) -> str:
    """More rows than variables do no harm if the rest are redundant, so this is said only after a failure."""
    if isinstance(subject, Target):
        return ""
    model = build_model(subject)
    rows = {b.label: count for b, count in zip(model.blocks, model.row_counts(), strict=True) if not b.strict}
    free = model.horizon * model.control_dim + model.parameter_dim
    if sum(rows.values()) <= free:
        return ""
    listed = ", ".join(f"{label} has {count}" for label, count in rows.items())
    return f". There are more equality rows ({sum(rows.values())}) than controls ({free}): {listed}"


def _attempt(density: Density, points: Array) -> _Repaired:
    return jax.device_get(_judge(density, repair(density, points)))


@compiled
def _judge(density: Density, points: Array) -> _Repaired:
    measures = density.measure(points)
    misses = norm(density.geometry.residual(points))
    usable = measures.feasible & (misses < 1e-8) & calibration.all_finite(density, points)
    return _Repaired(points, measures, jnp.where(usable, energy(density, points, 1.0), jnp.inf), misses)


def _why_not(density: Density, tried: _Repaired, remark: str) -> NoStart:
    nearest = np.argmin(np.where(np.isfinite(tried.misses), tried.misses, np.inf))
    if tried.misses[nearest] < 1e-8 and not np.isfinite(tried.measures.costs[nearest]):
        return NoStart(blame(density, jnp.asarray(tried.points[tried.misses < 1e-8])) + remark)
    violations = dict(zip(density.names, tried.measures.violations[nearest], strict=True))
    missed = {f"constraint '{name}'": size for name, size in violations.items() if not size <= 1e-8}
    if missed:
        return Unmet(missed, len(tried.misses), remark)
    return NoStart(
        f"no feasible start was found: where {', '.join(map(repr, violations))} hold, a derivative is not "
        f"finite, or the rollout is too unstable; try coordinates=double_shooting{remark}"
    )
