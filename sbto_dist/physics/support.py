"""Loading a MuJoCo model, and refusing by name what the step cannot simulate."""

import copy
import os
from pathlib import Path

import mujoco
import numpy as np

from sbto_dist.errors import ProblemError


def load_model(source: "str | os.PathLike[str] | mujoco.MjModel") -> mujoco.MjModel:
    """A private copy, checked."""
    if isinstance(source, mujoco.MjModel):
        model = copy.copy(source)
    elif isinstance(source, str | os.PathLike) and os.path.isfile(Path(source).expanduser()):
        try:
            model = mujoco.MjModel.from_xml_path(str(Path(source).expanduser()))
        except ValueError as error:
            raise ProblemError(f"MuJoCo cannot load {source}: {str(error).strip()}") from None
    else:
        raise ProblemError(f"{str(source)[:200]} is neither an MJCF file nor a mujoco.MjModel")
    if not model.nu:
        raise ProblemError("the model has no actuator, so there is nothing to control")
    option = model.opt
    colliding = (model.geom_contype | model.geom_conaffinity) > 0
    features = {
        "the RK4 integrator (use Euler or implicitfast)": option.integrator == mujoco.mjtIntegrator.mjINT_RK4,
        "the implicit integrator (use Euler or implicitfast)": option.integrator
        == mujoco.mjtIntegrator.mjINT_IMPLICIT,
        "the discrete integrator (use Euler or implicitfast)": option.integrator
        == mujoco.mjtIntegrator.mjINT_DISCRETE,
        "an actuator with several inputs": np.any(model.actuator_ctrlnum != 1),
        "elliptic friction cones (use pyramidal)": option.cone == mujoco.mjtCone.mjCONE_ELLIPTIC,
        "frictionloss in a joint or tendon": np.any(model.dof_frictionloss)
        or np.any(model.tendon_frictionloss),
        "a colliding height field": np.any(
            colliding & (model.geom_type == mujoco.mjtGeom.mjGEOM_HFIELD.value)
        ),
        "flex bodies": model.nflex > 0,
        "plugins": model.nplugin > 0,
    }
    if used := [name for name, present in features.items() if present]:
        raise ProblemError(f"the model uses {', '.join(used)}, which is not supported")
    # A dense mass matrix flattens to fewer operations than MJX's sparse routines do.
    option.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
    return model
