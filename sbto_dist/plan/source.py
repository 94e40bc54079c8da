"""The sampler's source, which a run works out once, and how every process rebuilds the sampler from it."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.config import Config
from sbto_dist.errors import NoStart, ProblemError
from sbto_dist.lanes.compiling import compiled, in_float64
from sbto_dist.plan.ladder import Ladder
from sbto_dist.problem import Problem, Target
from sbto_dist.propose.discovery import discovered_start
from sbto_dist.propose.starts import BATCH, find_starts, move_starts
from sbto_dist.propose.tempering import tempered
from sbto_dist.sampler.chain import Crews
from sbto_dist.sampler.networks import Sampler, Source
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.density import Calibration, Density
from sbto_dist.transcription.plans import Plans
from sbto_dist.transcription.transcribe import density_of

ANOTHER_SHAPE = (
    "warm_start comes from a problem of another shape: the horizon, the sizes of the state and the controls, "
    "the constraints and the coordinates must be the same"
)
JITTER = 0.25
"""The noise on a feasible start, as a share of the source's width. The starts supply the rest."""


class Setup(NamedTuple):
    """Its arrays are NumPy's, as is all that passes between processes."""

    source: Source
    scales: Calibration
    warm: bool
    """Whether it was carried over from a similar run."""

    @property
    def tempered(self) -> bool:
        """Whether its source holds particles of the exact law."""
        return self.source.ends is not None

    @property
    def cold(self) -> bool:
        """Whether training begins at the final temperature."""
        return self.warm or self.tempered


@in_float64
def prepare(
    ladder: Ladder,
    crews: Crews,
    warm: Setup | None = None,
    seeds: Plans | None = None,
    late: Callable[[], bool] = lambda: False,
) -> Setup:
    """Check the subject and find its source. `warm` is the setup of a similar run.

    `seeds` supply starts on routes that no guess would reach. The search for particles is given up once it is `late`.
    """
    subject, config = ladder.subject, ladder.config
    if subject.relaxed:
        density_of(subject, config.coordinates, relaxed=False)
    setup = _fresh(ladder, seeds) if warm is None else _carry_over(subject, config, warm)
    if not wants_particles(subject, config):
        return setup
    source = setup.source
    if warm and warm.tempered:
        # Its starts lie on the earlier law's modes alone, and the SMC must cover more.
        with suppress(NoStart):
            source = source._replace(starts=_fresh(ladder, seeds).source.starts)
    found = tempered(crews(setup.scales), source, config, late)
    return setup if found is None else setup._replace(source=found)


def wants_particles(subject: Problem | Target, config: Config) -> bool:
    """The SMC needs the exact gradient of the real problem."""
    return config.sampler.particles > 0 and config.sampler.adjoint == "exact" and not subject.relaxed


def _fresh(ladder: Ladder, seeds: Plans | None) -> Setup:
    subject, config, scatters = ladder.subject, ladder.config, ladder.kind.scatters
    own, width = config.sampler, config.sampler.source_width
    exact = own.adjoint == "exact" or (config.finish != "none" and not scatters)
    starts, scales = find_starts(subject, config, lambda: ladder.survey, exact, seeds)
    density = density_of(subject, config.coordinates, scales)
    if density.flat and scatters and own.adjoint == "score":
        starts = discovered_start(density, own.smoothing, rng_for(config.seed, Stream.GUESSES, 4))[None]
    examples = starts
    if density.flat:
        examples = starts + width * np.random.default_rng(config.seed).normal(size=(4 * BATCH, density.size))
    else:
        # A fixed count keeps the shapes, and so the compiled code, the same from run to run.
        starts = np.resize(starts, (config.sampler.starts, starts.shape[1]))
    features = np.asarray(_features(density, np.resize(examples, (4 * BATCH, starts.shape[1]))))
    features = features[np.isfinite(features).all(axis=1)]
    if not len(features):
        features = np.zeros((1, features.shape[1]))
    spread, reach = features.std(axis=0), np.maximum(examples.std(axis=0), 1.0)
    if not (density.whitened or density.flat) and starts.std(axis=0).max() > 1e-6:
        # A manifold may be of any size. Inputs that span a few units let the networks bend within it.
        reach = np.full_like(reach, 0.6 * starts.std(axis=0).max())
    source = Source(
        starts=starts,
        jitter=np.array(width if density.flat else JITTER * width),
        mean=np.concatenate([starts.mean(axis=0), features.mean(axis=0)]),
        spread=np.concatenate([reach, spread + 0.1 * spread.sum() / max(len(spread), 1) + 1e-9]),
    )
    return Setup(source, scales, warm=False)


def build_sampler(subject: Problem | Target, config: Config, setup: Setup) -> Sampler:
    density = density_of(subject, config.coordinates, setup.scales)
    return Sampler(config.sampler, density, jax.tree.map(jnp.asarray, setup.source))


def _carry_over(subject: Problem | Target, config: Config, earlier: Setup) -> Setup:
    """Keep the source that the networks were trained for, moved onto the new constraints."""
    starts, rows = earlier.source.starts, earlier.scales.rows
    fresh = density_of(subject, config.coordinates)
    if fresh.size != starts.shape[1] or fresh.row_count != (0 if rows is None else len(rows)):
        raise ProblemError(ANOTHER_SHAPE)
    if earlier.tempered:
        # It has a start for each particle, and repairing so many would be slow.
        starts = starts[: config.sampler.starts]
    moved = move_starts(fresh.calibrated(earlier.scales), starts)
    if not len(moved):
        raise ProblemError("warm_start is too far from this problem: none of its starts can be made feasible")
    return Setup(
        earlier.source._replace(starts=moved, ends=None, gradients=None, noise_scale=None),
        earlier.scales,
        warm=True,
    )


@compiled
def _features(density: Density, points: Array) -> Array:
    return density.features(points)
