"""A cart of unknown mass follows a target that moves, with noise, a delay, pushes and a limit on its speed."""

import jax
import jax.numpy as jnp

import sbto_dist as sbto


def loop(horizon=40):
    def build(mass, target):
        return sbto.Problem(
            x0=jnp.zeros(2),
            horizon=horizon,
            control_dim=1,
            dynamics=lambda x, u, t: x + 0.1 * jnp.array([x[1], u[0] / mass]),
            running_cost=lambda x, u, t: (x[0] - target) ** 2 + 0.01 * u @ u,
            control_bounds=(-3, 2),
            constraints=[sbto.Inequality(lambda x, u, t: x[1] ** 2 - 1, name="<speed>")],
        )

    return sbto.Loop(
        sbto.Family(build, lambda rng: {"mass": rng.uniform(0.5, 1.5), "target": rng.uniform(-1, 1)}),
        observe=lambda x, query: jnp.append(x, query["target"]),
        failed=lambda x: jnp.abs(x[0]) > 3,
        endless=True,
        changing=["target"],
        noise=[0.01, 0.02, 0],
        delay=(0, 1),
        disturb=lambda x, key: x.at[1].add(0.01 * jax.random.normal(key)),
        smoothing=0.1,
    )
