"""A model's geoms as an arm needs them: balls round those that move, solids for the rest, and the levers on them."""

import itertools
from typing import Any

import mujoco
import numpy as np

from sbto_dist.arms.description import ArmDescription
from sbto_dist.collision.balls import BallCover, cover_of, hull_of, round_a_cylinder
from sbto_dist.collision.geoms import Geom, Placing, mesh_vertices
from sbto_dist.collision.pieces import checked, moved
from sbto_dist.collision.solids import Capsule, Cylinder, Sphere, TurnedBox
from sbto_dist.errors import ProblemError
from sbto_dist.physics.frames import Joint
from sbto_dist.physics.models import colliding_pairs

BULGE = 0.006
"""Of the arm's reach: how far the balls round a link may stand out of it."""
FINEST = 4e-4
"""Of the reach, up to a metre: the same, where an end needs it. Two such leave some of a millimetre."""
PLANE = 100.0
"""In reaches: the side of the box that stands for a plane."""

Pair = tuple[int, int]


class ArmShapes:
    """All that no scene changes."""

    def __init__(self, description: ArmDescription) -> None:
        self.model = model = description.model
        self._slides, self._data = model.jnt_type == Joint.mjJNT_SLIDE.value, mujoco.MjData(model)
        mujoco.mj_kinematics(model, self._data)
        geoms = np.flatnonzero(model.geom_contype | model.geom_conaffinity)
        owners = model.geom_bodyid[geoms]
        self.geoms = {body: geoms[owners == body].tolist() for body in np.unique(owners).tolist()}
        """Of each body that has something to touch with."""
        if not (moving := [body for body in self.geoms if model.body_weldid[body]]):
            raise ProblemError(f"{description.origin} has no collision geometry on a link that moves")
        ends = np.nan_to_num([description.limits.lowest, description.limits.highest], posinf=0, neginf=0)
        extremes = np.vstack([model.jnt_range.T, description.gearing.qpos(ends)])
        self._strokes = self._slides * np.abs(extremes - model.qpos0).max(axis=0)
        bounds = np.column_stack([model.geom_pos, model.geom_rbound])
        self.reach = max(self.levers(body, bounds[self.geoms[body]], lengths=True).max() for body in moving)
        self.bulge, self.finest = BULGE * self.reach, FINEST * min(self.reach, 1.0)
        self.usual = self._usual_pairs()
        """By their bodies: the pairs of geoms that are kept apart, if no file says otherwise."""
        names = {body: name for name, body in description.links.items()}
        pairs = sorted({*itertools.combinations(self.geoms, 2), *self.usual})
        self.pairs = {pair: frozenset(names.get(body, "") for body in pair) for pair in pairs}
        """All the pairs of bodies that could be kept apart, with their names."""
        self._covers: dict[int, list[tuple[BallCover, np.ndarray]]] = {}

    def chain(self, body: int) -> np.ndarray:
        """The joints that move a body, from the base on."""
        above = self.chain(self.model.body_parentid[body]) if body else np.zeros(0, int)
        return np.append(above, np.flatnonzero(self.model.jnt_bodyid == body))

    def levers(self, body: int, balls: np.ndarray, lengths: bool = False, held: Any = 0.0) -> np.ndarray:
        """For each joint, the most that a unit of it moves the centres of these balls, however the others are.

        With `lengths`, how far from each joint the balls can reach. `held` is for slides that stand past their ranges.
        """
        data, chain, found = self._data, self.chain(body), np.zeros(self.model.njnt)
        strokes = np.maximum(self._strokes, self._slides * np.abs(held))
        centres = data.xpos[body] + balls[:, :3] @ data.xmat[body].reshape(3, 3).T
        length = np.max(np.linalg.norm(centres - data.xanchor[chain[-1]], axis=1) + lengths * balls[:, 3])
        for joint, later in zip(chain[::-1], [chain[-1], *chain[:0:-1]], strict=True):
            length += np.linalg.norm(data.xanchor[later] - data.xanchor[joint]) + strokes[joint]
            found[joint] = 1.0 if self._slides[joint] and not lengths else length
        return found

    def geom_pairs(self, bodies: Pair) -> list[Pair]:
        return self.usual.get(bodies) or [*itertools.product(*(self.geoms[body] for body in bodies))]

    def covers(self, body: int) -> list[tuple[BallCover, np.ndarray]]:
        """In its frame: each geom's, with the middle about which MoveIt scales that."""
        model = self.model
        if body not in self._covers:
            self._covers[body] = []
            for geom in self.geoms[body]:
                frame = Placing(np.zeros(3), np.eye(3)).then(model.geom_pos[geom], model.geom_quat[geom])
                mesh = model.geom_type[geom] == Geom.mjGEOM_MESH.value
                middle = frame.rotation @ mesh_vertices(model, geom).mean(axis=0) if mesh else 0.0
                self._covers[body].append(
                    (cover_of(self.solid(geom, frame), self.bulge), frame.position + middle)
                )
        return self._covers[body]

    def solid(self, geom: int, frame: Placing) -> Any:
        """MuJoCo too takes a mesh as its convex hull."""
        size = self.model.geom_size[geom]
        (centre, half) = np.split(self.model.geom_aabb[geom], 2)
        ring = round_a_cylinder()
        own: Any = TurnedBox(centre, 2 * half, np.eye(3))
        match Geom(int(self.model.geom_type[geom])):
            case Geom.mjGEOM_PLANE:
                own = TurnedBox([0, 0, -self.reach], np.array([PLANE, PLANE, 2]) * self.reach, np.eye(3))
            case Geom.mjGEOM_SPHERE:
                own = Sphere(centre, size[0])
            case Geom.mjGEOM_CYLINDER:
                own = Cylinder(centre, size[0], 2 * size[1])
            case Geom.mjGEOM_CAPSULE:
                own = Capsule([0, 0, -size[1]], [0, 0, size[1]], size[0])
            case Geom.mjGEOM_MESH:
                own = hull_of(mesh_vertices(self.model, geom))
            case Geom.mjGEOM_ELLIPSOID:
                own = hull_of(
                    size * [[*(across * at), up] for at in ring for across, up in ring if across > -1e-9]
                )
        return moved(checked(own, np), *frame)

    def _usual_pairs(self) -> dict[Pair, list[Pair]]:
        """MuJoCo spares a link and its parent, unless that is the base. Here that is spared too."""
        model, spared, found = self.model, set[Pair](), dict[Pair, list[Pair]]()
        for first in np.flatnonzero((model.body_jntnum > 0) & (model.body_weldid[model.body_parentid] == 0)):
            base = model.body_parentid[first]
            while base and base not in self.geoms:
                base = model.body_parentid[base]
            spared |= {(base, int(first))} if base else set()
        for pair in colliding_pairs(model):
            a, b = sorted(model.geom_bodyid[list(pair)].tolist())
            if (a, model.body_weldid[b]) not in spared:
                found.setdefault((a, b), []).append(pair)
        return found
