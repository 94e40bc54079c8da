"""What an arm holds."""

from itertools import chain
from typing import Any, NamedTuple

import mujoco
import numpy as np

from sbto_dist import checks
from sbto_dist.arms.inertias import Inertia
from sbto_dist.arms.poses import part_of
from sbto_dist.arms.robot import Grip
from sbto_dist.arms.shapes import ArmShapes
from sbto_dist.arms.suits import Suit
from sbto_dist.collision import pieces
from sbto_dist.collision.balls import cover_of
from sbto_dist.collision.geoms import Placing
from sbto_dist.errors import ProblemError
from sbto_dist.problem.constraints import listed

LARGEST = 3.0
"""In the arm's reaches. A larger load is a plane, or a mesh in millimetres."""


class Load(NamedTuple):
    """In the frame of its body."""

    link: str
    grip: Grip
    suit: Suit
    inertia: Inertia


def _grip_on(model: mujoco.MjModel, link: Any, touching: Any) -> tuple[Grip, Placing]:
    """And the frame of that link or site, in its body."""

    def body_of(name: Any) -> int:
        kind, index = part_of(model, name)
        return int(model.site_bodyid[index]) if kind == "site" else index

    (kind, index) = part_of(model, link)
    frame = Placing(np.zeros(3), np.eye(3))
    holders = {model.body_weldid[body_of(link)]}
    for body in range(model.nbody):
        holders |= {body} if model.body_parentid[body] in holders else set()
    named = map(body_of, [touching] if isinstance(touching, str) else listed(touching))
    frame = frame.then(model.site_pos[index], model.site_quat[index]) if kind == "site" else frame
    return Grip(body_of(link), frozenset(map(int, (*holders, *named)))), frame


def load_of(
    shapes: ArmShapes,
    link: str,
    touching: Any,
    name: str,
    solids: Any,
    mass: Any = 0.0,
    centre: Any = None,
    inertia: Any = None,
) -> Load:
    """From a user's numbers, in the frame of that link or site."""
    grip, frame = _grip_on(shapes.model, link, touching)
    try:
        own = [pieces.checked(solid, np) for solid in chain(*map(pieces.parts_of, listed(solids)))]
    except ProblemError as error:
        raise ProblemError(f"a solid of {name}: {error}") from None
    if any(pieces.dimension_of(solid) != 3 for solid in own):
        raise ProblemError(f"the solids of {name} must be in 3D")
    corners = [pieces.unpacked(pieces.pieces_of(solid, np), 3).bounds() for solid in own]
    low, high = (end(np.vstack([*chain(*corners)] or [np.zeros(3)]), axis=0) for end in (np.min, np.max))
    if (size := np.max(high - low)) > LARGEST * shapes.reach:
        raise ProblemError(
            f"{name} is {size:.3g} across, and the arm reaches {shapes.reach:.3g}: check its units"
        )
    if (mass := checks.numbers("mass", mass)).ndim or mass < 0:
        raise ProblemError(f"mass must be a number of 0 or more, not {mass}")
    if (centre := (low + high) / 2 if centre is None else checks.numbers("centre", centre)).shape != (3,):
        raise ProblemError(f"centre must have shape (3,), but has shape {centre.shape}")
    covers = [(cover_of(pieces.moved(solid, *frame), shapes.bulge), np.zeros(3)) for solid in own]
    # With no solid it has one point, which is to be in nothing's way.
    grip = grip if own else Grip(grip.body, frozenset(shapes.geoms), grip.skin._replace(may_touch=True))
    return Load(
        link, grip, Suit(name, covers), Inertia.of(float(mass), centre, _tensor(inertia)).moved(*frame)
    )


def _tensor(given: Any) -> np.ndarray:
    tensor = checks.numbers("inertia", 0.0 if given is None else given)
    tensor = tensor * np.eye(3) if tensor.shape in ((), (3,)) else tensor
    if tensor.shape != (3, 3) or not np.allclose(tensor, tensor.T) or np.linalg.eigvalsh(tensor)[0] < -1e-12:
        raise ProblemError(
            "inertia must be three moments of 0 or more, or a symmetric 3 x 3 matrix that has such"
        )
    return tensor
