"""What an arm's files say: its joints and their limits, its links as balls, and which of those may touch."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.lanes.walks import hierarchy
from sbto_dist.physics.balls import balls_of
from sbto_dist.physics.frames import Joint, Placing
from sbto_dist.physics.models import Geom, ModelSource, colliding_pairs, load_model, name_of
from sbto_dist.physics.urdf import Urdf, disabled_pairs, is_urdf
from sbto_dist.problem.scene import Capsule, Cylinder, Sphere, TurnedBox
from sbto_dist.problem.world import World

BULGE = 0.006
"""Of the arm's reach: how far the balls round a link may stand out of it."""
PLANE = 100.0
"""In reaches: the side of the box that stands for a plane."""


class Mimic(NamedTuple):
    """A joint whose position is `multiplier * the leader's + offset`."""

    leader: str
    multiplier: float
    offset: float


class Link(NamedTuple):
    """A body that moves, and has something to touch with."""

    body: int
    tree: np.ndarray
    """For `walk`: balls in its frame, of which the leaves are its own."""
    fixtures: World
    """What it must keep clear of in the model, and does not move."""


class Robot:
    """Angles are of the joints that move by themselves. `qpos` has those that mimic them too."""

    def __init__(self, source: ModelSource, srdf: str | os.PathLike[str] | None) -> None:
        path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
        urdf = Urdf(path, strict=True) if path and os.path.isfile(path) and is_urdf(path) else None
        self.model = model = urdf.model(kinematic=True, fused=False) if urdf else load_model(source)
        self._origin, self._data = str(path or "the model"), mujoco.MjData(model)
        mujoco.mj_kinematics(model, self._data)
        names = [model.joint(joint).name or f"joint {joint}" for joint in range(model.njnt)]
        self.slides = model.jnt_type == Joint.mjJNT_SLIDE.value
        usable = np.where(self.slides, model.jnt_limited, model.jnt_type == Joint.mjJNT_HINGE.value)
        if not usable.all() or not names:
            which = f"{names[usable.argmin()]!r} is neither" if names else "it has none"
            raise ProblemError(
                f"{self._origin}: an Arm's joints are hinges, or slides with limits, but {which}"
            )
        mimics = _coupled(model, names)
        self.joints = tuple(name for name in names if name not in mimics)
        followed = [self._followed(name, mimics) for name in names]
        self.gears = np.array(
            [[each.multiplier * (each.leader == name) for name in self.joints] for each in followed]
        )
        self.offsets = np.array([each.offset for each in followed])
        ranges = np.where(model.jnt_limited[:, None], model.jnt_range, [-np.inf, np.inf])
        self.low, self.high = ranges[[names.index(name) for name in self.joints]].T
        self.speeds = urdf.speeds if urdf else {}

        geoms = np.flatnonzero(model.geom_contype | model.geom_conaffinity)
        moving = model.body_weldid[model.geom_bodyid] > 0
        bodies = np.unique(model.geom_bodyid[geoms[moving[geoms]]]).tolist()
        if not bodies:
            raise ProblemError(f"{self._origin} has no collision geometry on a link that moves")
        bounds = np.column_stack([model.geom_pos, model.geom_rbound])
        own = {body: geoms[model.geom_bodyid[geoms] == body] for body in bodies}
        self.reach = max(self.levers(body, bounds[own[body]], lengths=True).max() for body in bodies)
        pairs = self._tested(disabled_pairs(Path(srdf).expanduser()) if srdf else set())
        self.links: list[Link] = []
        self._covers: dict[int, np.ndarray] = {}
        for body in bodies:
            fixed = sorted(
                {a for pair in pairs for a, b in (pair, pair[::-1]) if b in own[body] and not moving[a]}
            )
            solids = [(solid, self._geom_name(geom)) for geom in fixed for solid in self._solids(geom)]
            balls = np.vstack(
                [self._balls(geom, model.geom_pos[geom], model.geom_quat[geom]) for geom in own[body]]
            )
            self.links.append(
                Link(body, _tree_of(balls), World([s for s, _ in solids], [n for _, n in solids]))
            )
        owners = {tuple(sorted(model.geom_bodyid[list(pair)].tolist())) for pair in pairs}
        self.pairs = sorted((bodies.index(a), bodies.index(b)) for a, b in owners if a in own and b in own)
        """Of links that must keep clear of each other."""

    def qpos(self, angles: Any) -> Any:
        return angles @ self.gears.T + self.offsets

    def chain(self, body: int) -> np.ndarray:
        """The joints that move a body, from the base on."""
        above = self.chain(self.model.body_parentid[body]) if body else np.zeros(0, int)
        return np.append(above, np.flatnonzero(self.model.jnt_bodyid == body))

    def levers(self, body: int, balls: np.ndarray, lengths: bool = False) -> np.ndarray:
        """For each joint, the most that a unit of it moves the centres of these balls, however the others are.

        With `lengths`, how far from each joint the balls can reach.
        """
        data, chain, found = self._data, self.chain(body), np.zeros(self.model.njnt)
        centres = data.xpos[body] + balls[:, :3] @ data.xmat[body].reshape(3, 3).T
        length = np.max(np.linalg.norm(centres - data.xanchor[chain[-1]], axis=1) + lengths * balls[:, 3])
        for joint, later in zip(chain[::-1], [chain[-1], *chain[:0:-1]], strict=True):
            length += np.linalg.norm(data.xanchor[later] - data.xanchor[joint])
            length += self.slides[joint] * np.abs(self.model.jnt_range[joint] - self.model.qpos0[joint]).max()
            found[joint] = 1.0 if self.slides[joint] and not lengths else length
        return found

    def link_name(self, link: int) -> str:
        return name_of(self.model, "body", self.links[link].body).replace("body", "link", 1)

    def _followed(self, name: str, mimics: dict[str, Mimic]) -> Mimic:
        found = Mimic(name, 1.0, 0.0)
        for _ in mimics:
            if step := mimics.get(found.leader):
                found = Mimic(
                    step.leader,
                    found.multiplier * step.multiplier,
                    found.offset + found.multiplier * step.offset,
                )
        if found.leader not in self.joints:
            raise ProblemError(
                f"{self._origin}: joint {name!r} mimics {found.leader!r}, which does not move by itself"
            )
        return found

    def _tested(self, disabled: set[frozenset[Any]]) -> list[tuple[int, int]]:
        """MuJoCo spares a link and its parent, unless that is the base. Here that is spared too."""
        model, spared = self.model, set[tuple[Any, Any]]()
        for first in np.flatnonzero((model.body_jntnum > 0) & (model.body_weldid[model.body_parentid] == 0)):
            base = model.body_parentid[first]
            while base and not np.any(
                (model.geom_contype | model.geom_conaffinity)[model.geom_bodyid == base]
            ):
                base = model.body_parentid[base]
            spared |= {(base, first)} if base else set()

        def tested(a: int, b: int) -> bool:
            a, b = sorted(model.geom_bodyid[[a, b]])
            names = frozenset(model.body(each).name for each in (a, b))
            return names not in disabled and (a, model.body_weldid[b]) not in spared

        return [pair for pair in colliding_pairs(model) if tested(*pair)]

    def _geom_name(self, geom: int) -> str:
        return self.model.geom(geom).name or self.model.body(self.model.geom_bodyid[geom]).name

    def _balls(self, geom: int, position: np.ndarray, quaternion: np.ndarray) -> np.ndarray:
        balls, frame = (
            balls_of(self.model, geom, BULGE * self.reach),
            Placing(np.zeros(3), np.eye(3)).then(position, quaternion),
        )
        return np.column_stack([frame.position + balls[:, :3] @ frame.rotation.T, balls[:, 3]])

    def _solids(self, geom: int) -> list[Any]:
        """Of one that does not move."""
        centre, turn, size = (
            self._data.geom_xpos[geom],
            self._data.geom_xmat[geom].reshape(3, 3),
            self.model.geom_size[geom],
        )
        match Geom(int(self.model.geom_type[geom])):
            case Geom.mjGEOM_PLANE:
                return [
                    TurnedBox(
                        centre - turn[:, 2] * self.reach, np.array([PLANE, PLANE, 2]) * self.reach, turn
                    )
                ]
            case Geom.mjGEOM_BOX:
                return [TurnedBox(centre, 2 * size, turn)]
            case Geom.mjGEOM_CYLINDER:
                return [Cylinder(centre, size[0], 2 * size[1], turn)]
            case Geom.mjGEOM_CAPSULE:
                return [Capsule(centre - size[1] * turn[:, 2], centre + size[1] * turn[:, 2], size[0])]
        if geom not in self._covers:
            self._covers[geom] = balls_of(self.model, geom, BULGE * self.reach)
        return [Sphere(centre + turn @ ball[:3], ball[3]) for ball in self._covers[geom]]


def _coupled(model: mujoco.MjModel, names: list[str]) -> dict[str, Mimic]:
    """The joints that linear equalities tie to another, as MuJoCo does for a URDF's mimics."""
    found = {}
    for index in np.flatnonzero((model.eq_type == mujoco.mjtEq.mjEQ_JOINT.value) & model.eq_active0):
        own, leader, (offset, gear, *higher) = (
            model.eq_obj1id[index],
            model.eq_obj2id[index],
            model.eq_data[index, :5],
        )
        if leader >= 0 and not any(higher):
            found[names[own]] = Mimic(
                names[leader], gear, model.qpos0[own] + offset - gear * model.qpos0[leader]
            )
    return found


def _tree_of(balls: np.ndarray) -> np.ndarray:
    nodes = hierarchy(balls[:, :3])
    low, high = (
        nodes.reduced(end, balls[:, :3] + sign * balls[:, 3:])
        for end, sign in ((np.minimum, -1), (np.maximum, 1))
    )
    centres, held = (
        (low + high) / 2,
        (balls[nodes.order[a:b]] for a, b in zip(nodes.first, nodes.end, strict=True)),
    )
    radii = [
        np.max(np.linalg.norm(own[:, :3] - at, axis=1) + own[:, 3])
        for at, own in zip(centres, held, strict=True)
    ]
    return np.column_stack([nodes.past, centres, radii])
