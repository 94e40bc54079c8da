"""One projection on the AUV, factorisation included: the O(T) recursion beside the dense solve."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import fastest, row, task
from sbto_dist.geometry.base import project
from sbto_dist.geometry.dense import Dense
from sbto_dist.transcription.trajectory_density import TrajectoryDensity

BATCH = 16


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


def main():
    jax.config.update("jax_enable_x64", True)
    row("T", "recursion, ms", "recursion, MB", "dense, ms", "dense / recursion", "largest difference")
    for horizon in (25, 100, 200, 400, 800):
        density = TrajectoryDensity.of(task("auv", **{"task.horizon": horizon})[0], "rollout")
        points, vectors = map(
            jnp.asarray, np.random.default_rng(0).normal(size=(2, BATCH, len(density.is_slack)))
        )
        arguments = (density.geometry, 0.1 * points, vectors)
        ours = jax.jit(projection).lower(*arguments).compile()
        memory = ours.memory_analysis()
        size = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        ) / BATCH
        seconds, dense = fastest(ours, *arguments) / BATCH, ["not run", "", ""]
        if horizon <= 400:
            theirs, one = jax.jit(projection), (dense_twin(density), arguments[1][:1], vectors[:1])
            slow = fastest(theirs, *one)
            dense = [
                1e3 * slow,
                round(slow / seconds),
                f"{np.abs(theirs(*one)[0] - ours(*arguments)[0]).max():.0e}",
            ]
        row(horizon, 1e3 * seconds, size / 1e6, *dense)


if __name__ == "__main__":
    main()
