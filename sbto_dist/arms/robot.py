"""An arm as one scene has it: the links that move, as trees of balls, and what each must keep clear of."""

from typing import Any, NamedTuple

import mujoco
import numpy as np

from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.shapes import ArmShapes, Pair
from sbto_dist.collision.world import World
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.walks import hierarchy
from sbto_dist.physics.models import name_of


class Skin(NamedTuple):
    """How one link meets the world."""

    padding: float = 0.0
    scale: float = 1.0
    may_touch: bool = False
    exceptions: tuple[int, ...] = ()
    """The world's pieces for which `may_touch` is the other way round."""


class Fitting(NamedTuple):
    """All that a group and a scene compile into an arm."""

    held: tuple[tuple[int, float], ...]
    """The joints outside the group, by their places in the description, and where they stay."""
    apart: tuple[Pair, ...]
    """The bodies that must not touch."""
    skins: tuple[tuple[int, Skin], ...]
    """Of the bodies that have another than the usual."""


class Link(NamedTuple):
    """A body that moves, and has something to touch with."""

    body: int
    tree: np.ndarray
    """For `walk`: balls in its frame, of which the leaves are its own."""
    outer: np.ndarray
    """The same for the world, padded and scaled."""
    skin: Skin
    fixtures: World
    """What it must keep clear of in the model, and does not move."""


class Robot:
    """Angles are of the group's joints. `qpos` has those that mimic them too, and those that are held."""

    def __init__(self, description: ArmDescription, shapes: ArmShapes, fitting: Fitting) -> None:
        self.model, self.shapes, self.reach = shapes.model, shapes, shapes.reach
        self._gearing = description.gearing.holding(dict(fitting.held))
        self.gears, self.joints = self._gearing.gears, tuple(description.names[i] for i in self._gearing.own)
        data, driven = mujoco.MjData(self.model), {*np.flatnonzero(self.gears.any(axis=1))}
        data.qpos[:] = self._gearing.offsets
        mujoco.mj_kinematics(self.model, data)
        movers = {body: driven & {*shapes.chain(body)} for body in range(self.model.nbody)}
        if not (bodies := [body for body in shapes.geoms if movers[body]]):
            raise ProblemError(
                f"{description.origin} has no collision geometry on a link that the group moves"
            )
        # No motion changes the distance between two links that the same joints move.
        apart = [(a, b) for a, b in fitting.apart if movers[a] != movers[b]]
        self.pairs = [(bodies.index(a), bodies.index(b)) for a, b in apart if movers[a] and movers[b]]
        """Of links that must keep clear of each other."""
        self.links: list[Link] = []
        for body in bodies:
            geoms = {
                geom for pair in apart if body in pair for own in shapes.geom_pairs(pair) for geom in own
            }
            fixed = sorted(geom for geom in geoms if not movers[self.model.geom_bodyid[geom]])
            solids = [(solid, self._geom_name(geom)) for geom in fixed for solid in shapes.solids(geom, data)]
            skin = dict(fitting.skins).get(body, Skin())
            fixtures = World([s for s, _ in solids], [n for _, n in solids])
            outer = shapes.balls(body, skin.scale) + np.array([0, 0, 0, skin.padding])
            self.links.append(Link(body, _tree_of(shapes.balls(body)), _tree_of(outer), skin, fixtures))

    def qpos(self, angles: Any) -> Any:
        return self._gearing.qpos(angles)

    def levers(self, link: Link) -> np.ndarray:
        """For each of the model's joints, the most that a unit of it moves any of the link's balls."""
        leaves = [tree[tree[:, 0] == np.arange(len(tree)) + 1, 1:] for tree in (link.tree, link.outer)]
        return self.shapes.levers(link.body, np.vstack(leaves), held=self._gearing.offsets - self.model.qpos0)

    def link_name(self, link: int) -> str:
        return name_of(self.model, "body", self.links[link].body).replace("body", "link", 1)

    def _geom_name(self, geom: int) -> str:
        return self.model.geom(geom).name or self.model.body(self.model.geom_bodyid[geom]).name


def _tree_of(balls: np.ndarray) -> np.ndarray:
    nodes = hierarchy(balls[:, :3])
    low, high = (
        nodes.reduced(end, balls[:, :3] + sign * balls[:, 3:])
        for end, sign in ((np.minimum, -1), (np.maximum, 1))
    )
    centres = (low + high) / 2
    held = (balls[nodes.order[a:b]] for a, b in zip(nodes.first, nodes.end, strict=True))
    radii = [
        np.max(np.linalg.norm(own[:, :3] - at, axis=1) + own[:, 3])
        for at, own in zip(centres, held, strict=True)
    ]
    return np.column_stack([nodes.past, centres, radii])
