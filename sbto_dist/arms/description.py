"""What an arm's own files say: its joints with their limits, its groups, and the links that may touch."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from sbto_dist import checks
from sbto_dist.arms.limits import of_the_leaders, stated
from sbto_dist.errors import ProblemError
from sbto_dist.formats.contacts import Allowed
from sbto_dist.formats.elements import Attribute
from sbto_dist.formats.fields import nearest
from sbto_dist.formats.joint_limits import LimitsFile, read_limits
from sbto_dist.formats.srdf import Srdf
from sbto_dist.physics.couplings import gearing_of
from sbto_dist.physics.models import ModelSource, joint_names, load_model, urdf_of
from sbto_dist.physics.urdf import model_of
from sbto_dist.text import Entry

File = str | os.PathLike[str] | None


class ArmDescription:
    """Its `joints` are all that move by themselves, and its `limits` are of those."""

    def __init__(self, source: ModelSource, srdf: File = None, limits: File = None) -> None:
        self.urdf = urdf = urdf_of(source)
        self.model = model = model_of(urdf, kinematic=True, fused=False) if urdf else load_model(source)
        self.origin = "the model" if isinstance(source, mujoco.MjModel) else str(source)
        self.names, bodies = joint_names(model), [model.body(body).name for body in range(model.nbody)]
        """The names are of the joints that mimic others too."""
        self.links = {
            name: body for body, name in enumerate(bodies) if (name in urdf.links if urdf else name and body)
        }
        self.children = {name: bodies[body] for name, body in zip(self.names, model.jnt_bodyid, strict=True)}
        """The link that each joint moves, for fixed ones too."""
        self.children |= {name: joint.child for name, joint in urdf.joints.items()} if urdf else {}
        above = {name: bodies[model.body_parentid[body]] for name, body in self.links.items() if body}
        parents = {name: above[name] if above.get(name) in self.links else None for name in self.links}
        self.srdf = Srdf(_path("srdf", srdf), parents, self.children) if srdf else None
        self.allowed = self.srdf.allowed if self.srdf else Allowed({}, {})
        self.passive = self.srdf.passive if self.srdf else set()

        file = read_limits(_path("limits", limits)) if limits else LimitsFile({}, (None, None))
        for name, (_, entry) in file.joints.items():
            if name not in self.children:
                raise entry.wrong(f"is no joint of {self.origin}{nearest(name, self.children)}")
        every, self.scaling = stated(model, urdf, file, self.origin), file.scaling
        self.gearing = gearing_of(model, self.origin)
        self.joints = tuple(self.names[joint] for joint in self.gearing.own)
        self.limits = of_the_leaders(every, self.gearing, self.names, self.origin)

    def group(self, name: Any) -> tuple[str, ...]:
        """Those of its joints that can be driven. The name may be a file's field."""
        if not isinstance(name, Entry):
            name = Attribute(name, Path(self.origin), "group")
        if self.srdf is None:
            raise name.wrong(f"is {name.value!r}, but there is no srdf to define it")
        links = self.srdf.group(name)
        found = tuple(
            each for each in self.joints if self.children[each] in links and each not in self.passive
        )
        if not found:
            raise name.wrong(f"is {name.value!r}, which has no joint that can be driven")
        return found

    def locked(self, given: Any) -> dict[str, float]:
        """Checked."""
        if not isinstance(given, Mapping):
            raise ProblemError(f"locked must map joints' names to positions, not be a {type(given).__name__}")
        found = {}
        for name, value in given.items():
            if name not in self.joints:
                raise ProblemError(
                    f"locked names {name!r}, which is no joint that moves by itself{nearest(str(name), self.joints)}"
                )
            position, i = checks.numbers(f"locked[{name!r}]", value), self.joints.index(name)
            low, high = self.limits.lowest[i], self.limits.highest[i]
            if position.ndim or not low <= position <= high:
                raise ProblemError(
                    f"locked[{name!r}] must be a number from {low:g} to {high:g}, not {value!r}"
                )
            found[name] = float(position)
        return found

    def placings(self, positions: Mapping[str, float]) -> dict[str, np.ndarray]:
        """(4, 4) for each link, in the root's frame. A joint that is left out is `at_rest`."""
        data = mujoco.MjData(self.model)
        data.qpos[:] = self.gearing.qpos(
            np.array([positions.get(name, self.at_rest(name)) for name in self.joints])
        )
        mujoco.mj_kinematics(self.model, data)
        return {
            name: np.block([[data.xmat[body].reshape(3, 3), data.xpos[body, :, None]], [np.eye(4)[3:]]])
            for name, body in self.links.items()
        }

    def at_rest(self, joint: str) -> float:
        """Where one is that nothing places."""
        i = self.joints.index(joint)
        return float(np.clip(0.0, self.limits.low[i], self.limits.high[i]))


def _path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise ProblemError(f"{name} must be the path of a file, not a {type(given).__name__}")
    return Path(given).expanduser()
