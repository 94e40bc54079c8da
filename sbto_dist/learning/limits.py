"""Refusing, before any work, a run that cannot fit in this machine's memory."""

import psutil

from sbto_dist.config import Config
from sbto_dist.control.closing import ClosedLoop
from sbto_dist.errors import InputError
from sbto_dist.problem import Problem, Target


def check_memory(subject: Problem | Target | ClosedLoop, config: Config) -> None:
    """The estimates are lower bounds, so no run that would have fitted is refused."""
    total = psutil.virtual_memory().total
    needs = (
        _of_a_controller(subject, config)
        if isinstance(subject, ClosedLoop)
        else _of_a_sampler(subject, config)
    )
    for what, needed in needs.items():
        if needed > total:
            raise InputError(
                f"{what} needs at least {needed / 1e9:.0f} GB, and this machine has {total / 1e9:.0f} GB"
            )


def _of_a_controller(closed: ClosedLoop, config: Config) -> dict[str, int]:
    own, seen = config.control, closed.observe.size
    examples = config.sampler.chunks * (own.episodes or 1) * min(own.window or 1, closed.problem.horizon)
    return {
        "a buffer (sampler.chunks x control.episodes x window)": 8 * examples * (seen + own.width),
        "the networks (control.width x depth x population)": 48
        * own.population
        * own.width
        * (seen + own.width * (own.depth - 1)),
    }


def _of_a_sampler(subject: Problem | Target, config: Config) -> dict[str, int]:
    sampler = config.sampler
    if isinstance(subject, Target):
        size, stored, flat = len(subject.start), len(subject.start), subject.constraint is None
    else:
        size = subject.horizon * subject.control_dim
        stored, flat = size + subject.horizon * len(subject.x0), not subject.constraints
    path = size * (4 if flat else 2 * sampler.steps)
    paths = sampler.chunks * sampler.chunk_size
    weights = sampler.width * (size + sampler.width * (sampler.depth - 1))
    return {
        "a buffer (sampler.chunks x chunk_size x steps x the horizon)": 8 * paths * path,
        "the result (samples x the horizon)": 8 * config.samples * (stored + 2 * size),
        "the particles (sampler.particles x the horizon)": 16 * sampler.particles * size,
        "the networks (sampler.width x the horizon)": 48 * weights,
        "a minibatch (sampler.batch_size x the horizon)": 16 * sampler.batch_size * size,
    }
