"""One projection on the AUV, factorisation included: the O(T) recursion beside the dense solve."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import fastest, task
from benchmarks.results import Results, add_options, keep_apart, missing
from sbto_dist.geometry.base import project
from sbto_dist.geometry.dense import Dense
from sbto_dist.transcription.trajectory_density import TrajectoryDensity

BATCH = 16
LONGEST_DENSE = 400


def projection(geometry, points, vectors):
    return project(geometry, geometry.linearize(points), vectors).vector


def dense_twin(density):
    """The same constraints, less the gate's idle rows, which would only slow the dense solve."""
    stages, kept = density.stages, np.flatnonzero(density.row_owners() >= 0)

    def constraint(_, point):
        decisions = point.reshape(density.model.horizon, -1)
        state, rows = jax.lax.scan(
            lambda x, s: stages.stage(stages.shared, s[0], x, s[1]), stages.initial, (stages.steps, decisions)
        )
        return jnp.append(rows, stages.terminal(stages.shared, (), state, point[:0])[1])[kept]

    return Dense(constraint)


def measure(horizon):
    """Its figures, and the largest difference between the two projections."""
    density = TrajectoryDensity.of(task("auv", **{"task.horizon": horizon})[0], "rollout")
    points, vectors = map(
        jnp.asarray, np.random.default_rng(0).normal(size=(2, BATCH, len(density.is_slack)))
    )
    arguments = (density.geometry, 0.1 * points, vectors)
    ours = jax.jit(projection).lower(*arguments).compile()
    memory, seconds = ours.memory_analysis(), fastest(ours, *arguments) / BATCH
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    figures = {"horizon": horizon, "ms": 1e3 * seconds, "megabytes": size / BATCH / 1e6}
    if horizon > LONGEST_DENSE:
        return figures, 0.0
    theirs, one = jax.jit(projection), (dense_twin(density), arguments[1][:1], vectors[:1])
    slow, difference = fastest(theirs, *one), np.abs(theirs(*one)[0] - ours(*arguments)[0]).max()
    return figures | {"dense_ms": 1e3 * slow, "ratio": slow / seconds}, float(difference)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--horizons", type=int, nargs="+", default=[25, 100, 200, 400, 800], help="for a trial"
    )
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "horizons")
    jax.config.update("jax_enable_x64", True)
    results = Results("projector", arguments.results)
    for key in missing(results, arguments.again, [{"task": "auv"}]):
        sizes, differences = zip(*map(measure, arguments.horizons), strict=True)
        results.add(**key, sizes=sizes, difference=max(differences))


if __name__ == "__main__":
    main()
