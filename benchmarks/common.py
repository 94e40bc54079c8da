"""What the benchmarks share."""

import time

import jax

from sbto_dist.training.config_files import resolve
from sbto_dist.training.recipe import Recipe, build_problem


def task(name, **overrides):
    """A built-in task's problem and config."""
    config = resolve(name, overrides)
    return build_problem(Recipe(config.task)), config


def fastest(function, *arguments, seconds=1.0):
    """The shortest of repeated calls, after one to warm up."""
    jax.block_until_ready(function(*arguments))
    times = []
    while len(times) < 2 or sum(times) < seconds:
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - began)
    return min(times)


def row(*cells):
    """A line of a Markdown table."""
    print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)
