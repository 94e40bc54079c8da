"""An arm as one scene has it: the links that move, its loads, and what each must keep clear of."""

import itertools
from functools import cache
from typing import Any, NamedTuple

import mujoco
import numpy as np

from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.shapes import ArmShapes, Pair
from sbto_dist.arms.suits import Skin, Suit
from sbto_dist.collision.geoms import Placing
from sbto_dist.collision.world import World
from sbto_dist.errors import ProblemError
from sbto_dist.physics.frames import Joint
from sbto_dist.physics.models import name_of


class Grip(NamedTuple):
    """A place for a load, whatever its shape and weight."""

    body: int
    touching: frozenset[int]
    """The bodies that it may touch."""
    skin: Skin = Skin()


class Fitting(NamedTuple):
    """All that a group and a scene compile into an arm."""

    held: tuple[tuple[int, float], ...]
    """The joints outside the group, by their places in the description, and where they stay."""
    apart: tuple[Pair, ...]
    """The bodies that must not touch."""
    skins: tuple[tuple[int, Skin], ...]
    """Of the bodies that have another than the usual."""
    grips: tuple[Grip, ...] = ()


class Link(NamedTuple):
    """A body that moves and has something to touch with, or a load on one."""

    body: int
    skin: Skin
    fixtures: World
    """What it must keep clear of in the model, and does not move."""


class Robot:
    """Angles are of the group's joints. `qpos` has those that mimic them too, and those that are held.

    Its `links` end with one for each grip. Its `suits` are those of the others.
    """

    def __init__(self, description: ArmDescription, shapes: ArmShapes, fitting: Fitting) -> None:
        self.model, self.shapes, self.reach = shapes.model, shapes, shapes.reach
        self._gearing, self.grips = description.gearing.holding(dict(fitting.held)), fitting.grips
        self.gears, self.joints = self._gearing.gears, tuple(description.names[i] for i in self._gearing.own)
        hinges = self.model.jnt_type[self._gearing.own] == Joint.mjJNT_HINGE.value
        self.turning = hinges & (np.count_nonzero(self.gears, axis=0) == 1)
        """Which joints are as they were after a whole turn."""
        data, driven = self.posed(np.zeros(len(self.joints))), {*np.flatnonzero(self.gears.any(axis=1))}
        movers = {body: driven & {*shapes.chain(body)} for body in range(self.model.nbody)}
        if not (bodies := [body for body in shapes.geoms if movers[body]]):
            raise ProblemError(
                f"{description.origin} has no collision geometry on a link that the group moves"
            )
        for grip in (each for each in self.grips if not movers[each.body]):
            raise ProblemError(f"{self._name(grip.body)} holds a load, but no joint of the arm moves it")

        @cache
        def fixtures(fixed: tuple[int, ...]) -> World:
            frames = (Placing(data.geom_xpos[geom], data.geom_xmat[geom].reshape(3, 3)) for geom in fixed)
            return World([*map(shapes.solid, fixed, frames)], [*map(self._geom_name, fixed)])

        def link(body: int, skin: Skin, geoms: Any) -> Link:
            fixed = sorted(geom for geom in {*geoms} if not movers[self.model.geom_bodyid[geom]])
            return Link(body, skin, fixtures(tuple(fixed)))

        # No motion changes the distance between two links that the same joints move.
        apart = [(a, b) for a, b in fitting.apart if movers[a] != movers[b]]
        self.pairs = [(bodies.index(a), bodies.index(b)) for a, b in apart if movers[a] and movers[b]]
        """Of links that must keep clear of each other."""
        self.links: list[Link] = []
        for body in bodies:
            geoms = [
                geom for pair in apart if body in pair for own in shapes.geom_pairs(pair) for geom in own
            ]
            self.links.append(link(body, dict(fitting.skins).get(body, Skin()), geoms))
        self.suits = tuple(
            Suit(self._name(own.body), shapes.covers(own.body), own.skin) for own in self.links
        )
        for body, touching, skin in self.grips:
            others = [
                (i, each.body) for i, each in enumerate(self.links) if movers[each.body] != movers[body]
            ]
            self.pairs += [
                (len(self.links), i) for i, other in others if other not in touching or i >= len(bodies)
            ]
            geoms = [*itertools.chain(*(own for other, own in shapes.geoms.items() if other not in touching))]
            self.links.append(link(body, skin, geoms))

    def qpos(self, angles: Any) -> Any:
        return self._gearing.qpos(angles)

    def posed(self, angles: np.ndarray) -> mujoco.MjData:
        data = mujoco.MjData(self.model)
        data.qpos[:] = self.qpos(angles)
        mujoco.mj_kinematics(self.model, data)
        return data

    def levers(self, link: Link, centres: np.ndarray) -> np.ndarray:
        """For each of the model's joints, the most that a unit of it moves any of these points of the link."""
        balls, held = np.pad(centres, ((0, 0), (0, 1))), self._gearing.offsets - self.model.qpos0
        return self.shapes.levers(link.body, balls, held=held)

    def _name(self, body: int) -> str:
        return name_of(self.model, "body", body).replace("body", "link", 1)

    def _geom_name(self, geom: int) -> str:
        return self.model.geom(geom).name or self.model.body(self.model.geom_bodyid[geom]).name
