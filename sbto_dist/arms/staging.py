"""What a planning scene means for an arm: where its base stands, what it may touch, and where its other joints are."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.limits import PAST_A_LIMIT
from sbto_dist.arms.loads import Load, load_of
from sbto_dist.arms.robot import Fitting, Grip
from sbto_dist.arms.shapes import ArmShapes
from sbto_dist.arms.suits import Skin
from sbto_dist.collision.world import World, world_of_scene
from sbto_dist.collision.world_files import solid_of
from sbto_dist.formats.collision_objects import Attachment
from sbto_dist.formats.contacts import Allowed
from sbto_dist.formats.fields import caution, nearest
from sbto_dist.formats.messages import RobotState, frame_name
from sbto_dist.formats.planning_scene import PlanningScene
from sbto_dist.text import Entry

SAME = 1e-9
"""Of the entries of two placings."""


class Staged(NamedTuple):
    fitting: Fitting
    world: World
    """In the frame of the arm's root."""
    base: np.ndarray
    """(4, 4): that frame, in the one that the world was given in."""
    loads: tuple[Load, ...]


class Stager(NamedTuple):
    description: ArmDescription
    shapes: ArmShapes
    outside: dict[str, float | None]
    """The joints outside the group, with their positions if they are locked."""

    def __call__(self, world: World, loads: tuple[Load, ...]) -> Staged:
        """The scene may add to the arm's own `loads`."""
        if (scene := world.planning_scene) is None:
            return Staged(self._fitting(world, loads), world, np.eye(4), loads)
        scene.start.require_rest({name for name, position in self.outside.items() if position is None})
        _warn_of(scene.start.names, self.description.children, "joint")
        roots = self.roots(scene)
        base = self._base(scene, scene.start, roots)
        roots = {name: np.linalg.solve(base, placing) for name, placing in roots.items()}
        if any(np.abs(roots[name] - placing).max() > SAME for name, placing in world.roots.items()):
            world = world_of_scene(scene, roots)
        loads += tuple(self._load(world, scene, each) for each in scene.attachments)
        return Staged(self._fitting(world, loads), world, base, loads)

    def placing(self, scene: PlanningScene, frame: Entry) -> np.ndarray:
        """(4, 4): of any frame, in the planning frame, with the robot at its start."""
        root, placing = scene.frame(frame)
        return (
            self.roots(scene._replace(state=scene.start, roots={root: frame} | scene.roots))[root] @ placing
        )

    def link(self, name: Entry) -> str:
        if name.text() not in self.description.links:
            raise name.wrong(
                f"names {name.text()!r}, which is no link{nearest(name.text(), self.description.links)}"
            )
        return name.text()

    def roots(self, scene: PlanningScene) -> dict[str, np.ndarray]:
        """The frames that the scene leaves to the robot, in the planning frame."""
        description, srdf = self.description, self.description.srdf
        mounts = {frame for frame, _ in srdf.virtual_joints.values()} if srdf else set()
        own = {"", *(mounts or {"world", *scene.planning_frames})}
        found = {name: np.eye(4) for name in own if name not in description.links}
        named = [*scene.roots, *scene.frames]
        if any(name in description.links for name in named):
            base = self._base(scene, scene.state, found)
            found |= {name: base @ at for name, at in description.placings(scene.state.positions).items()}
        for name, entry in scene.roots.items():
            if name not in found:
                known = [*description.links, *filter(None, found), *scene.frames]
                raise entry.wrong(f"names the frame {name!r}, which nothing places{nearest(name, known)}")
        for name, (root, placing) in scene.frames.items():
            if name in found and np.abs(found[root] @ placing - found[name]).max() > np.sqrt(SAME):
                raise scene.roots[root].wrong(
                    f"puts the frame {name!r} elsewhere than the robot's state does"
                )
        return found

    def _base(self, scene: PlanningScene, state: RobotState, roots: Mapping[str, np.ndarray]) -> np.ndarray:
        if state.base is None:
            return np.eye(4)
        (root, placing), srdf, joint = scene.base(state), self.description.srdf, state.base.joint
        moved, mounts = np.abs(placing - np.eye(4)).max() > SAME, srdf.virtual_joints if srdf else {}
        if moved and mounts and mounts.get(joint.text(), ("", True))[1]:
            raise joint.wrong(f"is {joint.text()!r}, which is no virtual joint of the SRDF that can move")
        if root in self.description.links and not moved:
            return placing
        if root in self.description.links or (root not in roots and state.base is scene.state.base):
            raise state.base.frame.wrong(f"must be the planning frame or a fixed one, not {root!r}")
        if root not in roots and (mounts or scene.planning_frames - {""}):
            raise state.base.frame.wrong(
                f"names the frame {frame_name(state.base.frame)!r}, which nothing places"
            )
        return placing

    def _load(self, world: World, scene: PlanningScene, held: Attachment) -> Load:
        """It may touch what its message and the scene's matrix say, and nothing else."""
        link, links = self.link(held.link), self.description.links
        roots = self.roots(
            scene._replace(state=scene.start, roots={link: held.link} | held.roots | scene.roots)
        )
        solids = [
            solid_of(each, np.linalg.solve(roots[link], roots[each.placed.root])) for each in held.primitives
        ]
        load = load_of(self.shapes, link, (), f"the attached object {held.name!r}", solids, held.mass)
        touching = {
            link,
            *map(self.link, held.touching),
            *(name for name in links if scene.allowed(held.name, name)),
        }
        skin = _skin(_listed(world), scene.allowed, held.name)
        return load._replace(grip=Grip(links[link], frozenset(links[name] for name in touching), skin))

    def _fitting(self, world: World, loads: tuple[Load, ...]) -> Fitting:
        description, shapes, scene = self.description, self.shapes, world.planning_scene
        allowed = scene.allowed.over(description.allowed) if scene else description.allowed
        held = tuple(
            (description.joints.index(name), self._position(name, scene) if locked is None else locked)
            for name, locked in self.outside.items()
        )
        # A default of false says only that a link is checked as usual.
        apart = [
            pair
            for pair, names in shapes.pairs.items()
            if (pair in shapes.usual or names in allowed.pairs) and not allowed(*names)
        ]
        return Fitting(held, tuple(apart), self._skins(world, allowed), tuple(load.grip for load in loads))

    def _position(self, joint: str, scene: PlanningScene | None) -> float:
        """A measured one is taken as it is, even past its stops."""
        if scene is None or joint not in scene.start.positions:
            return self.description.at_rest(joint)
        position = scene.start.positions[joint]
        limits = self.description.limits
        i = self.description.joints.index(joint)
        if not limits.lowest[i] - PAST_A_LIMIT <= position <= limits.highest[i] + PAST_A_LIMIT:
            where = f"outside its range, {limits.lowest[i]:g} to {limits.highest[i]:g}"
            caution(scene.start.names[joint], f"puts {joint!r} at {position:g}, {where}. It is held there")
        return position

    def _skins(self, world: World, allowed: Allowed) -> tuple[tuple[int, Skin], ...]:
        links, scene, skins = self.description.links, world.planning_scene, []
        paddings, scales = (scene.paddings, scene.scales) if scene else ({}, {})
        for _, entry in (paddings | scales).values():
            self.link(entry)
        if scene:
            objects = (*(each.owner for each in scene.primitives), *(each.name for each in scene.attachments))
            _warn_of(scene.listed, {*links, *objects}, "link or object")
        listed = _listed(world)
        for name, body in links.items():
            if body in self.shapes.geoms and (listed or allowed(name) or name in paddings or name in scales):
                padding, scale = paddings.get(name, (0.0,))[0], scales.get(name, (1.0,))[0]
                skins.append((body, _skin(listed, allowed, name)._replace(padding=padding, scale=scale)))
        return tuple((body, skin) for body, skin in skins if skin != Skin())


def _listed(world: World) -> list[tuple[str, np.ndarray]]:
    """Each solid whose object the scene's matrix names, with its pieces."""
    if (scene := world.planning_scene) is None:
        return []
    owners = enumerate(each.owner for each in scene.primitives)
    return [(owner, np.flatnonzero(world.owners == i)) for i, owner in owners if owner in scene.listed]


def _skin(listed: list[tuple[str, np.ndarray]], allowed: Allowed, name: str) -> Skin:
    usual = bool(allowed(name))
    runs = (run for owner, run in listed if bool(allowed(name, owner)) != usual)
    return Skin(may_touch=usual, exceptions=tuple((int(run[0]), int(run[-1])) for run in runs))


def _warn_of(named: Mapping[str, Entry], known: Collection[str], kind: str) -> None:
    """A saved scene may list other hardware, or what is gone. But it may be a slip."""
    if unknown := [name for name in named if name not in known]:
        caution(named[unknown[0]], f"is passed over, as there is no {kind} {', '.join(map(repr, unknown))}")
