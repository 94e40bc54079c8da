"""A cart with a rectangular body drives through a ROS map in the least time. Metres, radians and seconds.

`python warehouse.py MAP.yaml X Y HEADING X Y HEADING` takes a map, a start and a goal. With no arguments it saves a
small map of its own first. The picture and the report go to runs/warehouse.
"""

import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from PIL import Image

import sbto_dist as sbto

SIZE, MARGIN, SPEED, TURNING = (0.8, 0.5), 0.03, 1.0, 1.0
START, GOAL = (1.0, 1.0, 0.0), (10.8, 6.8, np.pi / 2)


def own_map(folder):
    """Three racks, and a wall with a door, in cells of 5 cm."""
    cells = np.full((160, 240), 254, np.uint8)
    for left in (40, 85, 130):
        cells[20 + left % 2 * 20 : 130 + left % 2 * 30, left : left + 15] = 0
    cells[:100, 185:189] = cells[122:, 185:189] = 0
    Image.fromarray(cells).save(Path(folder) / "map.pgm")
    (path := Path(folder) / "map.yaml").write_text(
        "image: map.pgm\nresolution: 0.05\norigin: [0, 0, 0]\nnegate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.25\n"
    )
    return path


def problem(world=None, start=START, goal=GOAL) -> sbto.Problem:
    if world is None:
        with tempfile.TemporaryDirectory() as folder:
            world = sbto.World.from_map(own_map(folder))

    def at_the_goal(x):
        return jnp.append(x[:2] - jnp.asarray(goal[:2]), sbto.angle_difference(x[2], goal[2]))

    return sbto.from_ode(
        lambda x, u, time: jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]),
        x0=start,
        control_dim=2,
        steps=80,
        duration=(1, 120),
        terminal_cost=lambda x, duration: duration,
        control_bounds=([-SPEED, -TURNING], [SPEED, TURNING]),
        constraints=[
            sbto.TerminalEquality(at_the_goal, "goal"),
            sbto.Clear(lambda x: sbto.TurnedBox(x[:2], SIZE, x[2]), world, MARGIN),
        ],
    )


if __name__ == "__main__":
    if len(sys.argv) not in (1, 8):
        sys.exit(__doc__)
    ends = np.array(sys.argv[2:], float).reshape(-1, 3)
    given = (sbto.World.from_map(sys.argv[1]), *ends) if len(ends) else ()
    print(*sbto.solve(problem(*given), samples=32, out="runs/warehouse").routes, sep="\n")
