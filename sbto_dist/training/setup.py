"""What a run works out once, before its first epoch, and how every process rebuilds the sampler from it."""

import enum
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.compiling import compiled
from sbto_dist.errors import ProblemError
from sbto_dist.problem import Problem, Target
from sbto_dist.problem.density import Density
from sbto_dist.problem.starts import BATCH, density_of, find_starts, move_starts
from sbto_dist.sampler.networks import Sampler, Source
from sbto_dist.training.config import Config

Tree = dict[str, Any]
"""Nested dicts of NumPy arrays: all that passes between processes."""

JITTER = 0.25
"""The noise on a feasible start, as a share of the source's width. The starts supply the rest."""

P = ParamSpec("P")
R = TypeVar("R")


class Stream(enum.IntEnum):
    """The separate uses of a seed."""

    NETWORKS = 0
    PATHS = 1
    LABELS = 2
    UPDATES = 3
    DRAWS = 4
    REFINEMENT = 5


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run with JAX's 64-bit types on, and leave the caller's setting alone."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def rng_for(seed: int, stream: Stream, epoch: int = 0, chunk: int = 0) -> np.random.Generator:
    """Randomness depends on these four numbers alone, so not on workers, devices, retries or resumes.

    It is NumPy's, because each call to JAX's generator adds about a second of compiling.
    """
    return np.random.default_rng([seed, stream, epoch, chunk])


@in_float64
def prepare(subject: Problem | Target, config: Config, warm: Tree | None = None) -> Tree:
    """Check the subject and find its source. `warm` is the learner state of a similar run."""
    if isinstance(subject, Problem) and subject.relaxed:
        density_of(subject, config.coordinates, {}, relaxed=False)
    if warm is not None:
        return _carry_over(subject, config, warm["setup"])
    width = config.sampler.source_width
    exact = config.sampler.adjoint == "exact" or config.finish != "none"
    starts, scales = find_starts(
        subject, config.coordinates, config.seed, config.sampler.starts, width, config.sampler.detours, exact
    )
    density = density_of(subject, config.coordinates, scales)
    examples = starts
    if density.flat:
        examples = starts + width * np.random.default_rng(config.seed).normal(
            size=(4 * BATCH, starts.shape[1])
        )
    else:
        # A fixed count keeps the shapes, and so the compiled code, the same from run to run.
        starts = np.resize(starts, (config.sampler.starts, starts.shape[1]))
    features = np.asarray(_features(density, np.resize(examples, (4 * BATCH, starts.shape[1]))))
    features = features[np.isfinite(features).all(axis=1)]
    if not len(features):
        features = np.zeros((1, features.shape[1]))
    spread, own = features.std(axis=0), np.maximum(examples.std(axis=0), 1.0)
    if isinstance(subject, Target) and not density.flat and starts.std(axis=0).max() > 1e-6:
        # A manifold may be of any size. Inputs that span a few units let the networks bend within it.
        own = np.full_like(own, 0.6 * starts.std(axis=0).max())
    source = {
        "starts": starts,
        "jitter": np.array(width if density.flat else JITTER * width),
        "mean": np.concatenate([starts.mean(axis=0), features.mean(axis=0)]),
        "spread": np.concatenate([own, spread + 0.1 * _mean(spread) + 1e-9]),
    }
    return {"source": source, "scales": scales, "warm": np.array(False)}


def build_sampler(subject: Problem | Target, config: Config, setup: Tree) -> Sampler:
    density = density_of(subject, config.coordinates, setup["scales"])
    return Sampler(config.sampler, density, Source(**jax.tree.map(jnp.asarray, setup["source"])))


def _carry_over(subject: Problem | Target, config: Config, earlier: Tree) -> Tree:
    """Keep the source that the networks were trained for, moved onto the new constraints."""
    starts = np.asarray(earlier["source"]["starts"])
    fresh = density_of(subject, config.coordinates, {})
    size = len(subject.start) if isinstance(subject, Target) else len(fresh.is_control)  # type: ignore[union-attr]
    if size != starts.shape[1] or fresh.row_count != len(earlier["scales"].get("rows", ())):
        raise ProblemError(
            "warm_start comes from a problem of another shape: the horizon, the sizes of the state and "
            "the controls, the constraints and the coordinates must be the same"
        )
    moved = move_starts(fresh.calibrated(earlier["scales"]), starts)
    if not len(moved):
        raise ProblemError("warm_start is too far from this problem: none of its starts can be made feasible")
    source = {**earlier["source"], "starts": moved}
    return {"source": source, "scales": earlier["scales"], "warm": np.array(True)}


@compiled
def _features(density: Density, points: Array) -> Array:
    return density.features(points)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else 0.0
