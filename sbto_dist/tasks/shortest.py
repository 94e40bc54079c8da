"""What `maze_any` and `doors` share: a point's shortest path, as a smooth problem."""

from collections.abc import Callable

from jax import Array

from sbto_dist import Inequality, Problem, Scene, TerminalEquality

LENGTHS = (0.1, 100.0)


def shortest_path(
    start: Array, goal: Array, intrusion: Callable[[Array], Array], margin: float, horizon: int, scene: Scene
) -> Problem:
    """`intrusion` is negative where a point is over `margin` from the walls, whose sides lie along the axes.

    The control is the velocity over a unit of time, and the parameter L a free length. The cost, the mean of
    (L + |u|^2 / L) / 2, is least where the steps are equal and L is their sum, which the cost then is too. No step
    is longer than two margins along an axis, so none cuts a corner.
    """
    fastest = 1.96 * margin * horizon
    return Problem(
        x0=start,
        horizon=horizon,
        control_dim=2,
        dynamics=lambda x, u, t: x[:2] + u / horizon,
        running_cost=lambda x, u, t: (x[2] + u @ u / x[2]) / (2 * horizon),
        constraints=[
            TerminalEquality(lambda x: x[:2] - goal, name="goal"),
            Inequality(lambda x, u, t: intrusion(x[:2]), name="walls"),
        ],
        control_bounds=(-fastest, fastest),
        parameter_bounds=(LENGTHS[:1], LENGTHS[1:]),
        prior_std=0.5,
        scene=scene,
    )
