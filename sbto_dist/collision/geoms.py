"""A MuJoCo model's geoms, and where one is."""

from typing import Any, NamedTuple

import mujoco
import numpy as np

Geom = mujoco.mjtGeom


class Placing(NamedTuple):
    position: Any
    rotation: Any

    def then(self, position: np.ndarray, quaternion: np.ndarray) -> "Placing":
        """Of a frame that is fixed in this one."""
        matrix = np.zeros(9)
        mujoco.mju_quat2Mat(matrix, quaternion)
        # Right angles leave entries of 1e-16, each of which would cost a product.
        turn = np.where(np.abs(matrix - matrix.round()) < 1e-15, matrix.round(), matrix).reshape(3, 3)
        return Placing(self.position + self.rotation @ position, self.rotation @ turn)


def mesh_vertices(model: mujoco.MjModel, geom: int) -> np.ndarray:
    """In the geom's own frame."""
    mesh = model.geom_dataid[geom]
    return model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]].astype(float)
