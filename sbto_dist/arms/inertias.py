"""The inertias that an arm's file states, and whether they can be true."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.shapes import ArmShapes
from sbto_dist.errors import ProblemError

BEYOND_ITS_LINK, BEYOND_ITS_ARM = 3.0, 0.5
"""In a link's size, and in the arm's reach. A mass that must lie further out than both has a made-up inertia."""
TENSOR = (("ixx", "ixy", "ixz"), ("ixy", "iyy", "iyz"), ("ixz", "iyz", "izz"))


class Inertia(NamedTuple):
    """About the origin of some frame, so that those in one frame add up."""

    mass: Any
    moment: Any
    """The mass times its centre."""
    tensor: Any

    @classmethod
    def of(cls, mass: float, centre: np.ndarray, tensor: np.ndarray) -> "Inertia":
        """From the tensor about its centre."""
        return cls(np.float64(mass), mass * centre, tensor + mass * _of_a_point(centre))

    def moved(self, position: np.ndarray, rotation: np.ndarray) -> "Inertia":
        """From a frame that is placed so."""
        centre = self.moment / (self.mass or 1.0)
        own = self.tensor - self.mass * _of_a_point(centre)
        return Inertia.of(self.mass, position + rotation @ centre, rotation @ own @ rotation.T)

    def plus(self, other: "Inertia") -> "Inertia":
        return Inertia(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


NOTHING = Inertia(0.0, np.zeros(3), np.zeros((3, 3)))


def inertias_of(description: ArmDescription, shapes: ArmShapes) -> list[Inertia]:
    """Of each body, in its own frame."""
    model = description.model
    advice = "so its torques cannot be known. Give true inertias, or leave `torque` out"
    found = [_stated(description, body) for body in range(model.nbody)]
    for body in (each for each in shapes.geoms if model.body_weldid[each]):
        name, (mass, moment, tensor) = model.body(body).name, found[body]
        if not sum(
            each.mass
            for each, own in zip(found, model.body_weldid, strict=True)
            if own == model.body_weldid[body]
        ):
            raise ProblemError(f"{description.origin}: link {name!r} has no mass, {advice}")
        centre, geoms = moment / (mass or 1.0), shapes.geoms[body]
        spread = np.sqrt(max(np.trace(tensor) / (2 * mass or np.inf) - centre @ centre, 0.0))
        size = np.max(np.linalg.norm(model.geom_pos[geoms] - centre, axis=1) + model.geom_rbound[geoms])
        if spread > max(BEYOND_ITS_LINK * size, BEYOND_ITS_ARM * shapes.reach):
            raise ProblemError(
                f"{description.origin}: link {name!r} has the inertia of a mass {spread:.2g} from its centre, "
                f"but reaches only {size:.2g}, {advice}"
            )
    if model.jnt_stiffness.any() or model.body_gravcomp.any() or model.ntendon:
        raise ProblemError(
            f"{description.origin} has springs, tendons or gravcomp, which `torque` does not take"
        )
    return found


def _stated(description: ArmDescription, body: int) -> Inertia:
    own, urdf = description.model.body(body), description.urdf
    if urdf is None:
        turn = Rotation.from_quat(own.iquat, scalar_first=True).as_matrix()
        return Inertia.of(own.mass[0], own.ipos, turn * own.inertia @ turn.T)
    if own.name not in urdf.links or not (inertial := urdf.links[own.name].one("inertial")):
        return NOTHING
    mass, entries = inertial.required("mass")["value"], inertial.required("inertia")
    tensor = np.array([[entries.get(name, 0).number() for name in row] for row in TENSOR])
    if mass.number() < 0 or np.linalg.eigvalsh(tensor)[0] < -1e-9:
        raise inertial.wrong("has a mass or a moment of inertia below zero")
    centre, angles = urdf.origin(inertial)
    turn = Rotation.from_euler("xyz", angles).as_matrix()
    return Inertia.of(mass.number(), centre, turn @ tensor @ turn.T)


def _of_a_point(place: np.ndarray) -> np.ndarray:
    return place @ place * np.eye(3) - np.outer(place, place)
