"""An arm's limits, from all the files that have a say in them."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import mujoco
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.formats.joint_limits import JointLimits, LimitsFile, least
from sbto_dist.formats.urdf import Urdf
from sbto_dist.physics.couplings import Gearing
from sbto_dist.physics.frames import Joint
from sbto_dist.physics.models import joint_names

PAST_A_LIMIT = 1e-3
"""A measured angle may be so far."""
A_LITTLE_PAST = 0.05
"""Of a joint's range, as `solve` too has it. A start may be so far past any limit, and a goal past a soft one."""


class LimitTable(NamedTuple):
    """Each has an entry for each joint, which is infinite where no file gives one."""

    low: np.ndarray
    high: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    """These two are the stops, which may lie beyond soft limits."""
    speed: np.ndarray
    acceleration: np.ndarray
    jerk: np.ndarray
    effort: np.ndarray

    def require_within(
        self, name: str, angles: np.ndarray, joints: Sequence[str], measured: bool = False
    ) -> None:
        """Of an end of a motion. One that is `measured` is where the arm is, whatever its stops."""
        low = self.low
        high = self.high
        if np.all((angles >= low) & (angles <= high)):
            return
        give = A_LITTLE_PAST * np.nan_to_num(self.high - self.low, posinf=0)
        allowed = np.clip(angles, low - give, high + give)
        allowed = allowed if measured else np.clip(allowed, self.lowest, self.highest)
        for i in np.flatnonzero(np.abs(angles - np.clip(angles, low, high)) > PAST_A_LIMIT).tolist():
            where = f"outside its range, {low[i]:g} to" if low[i] < high[i] else "but it is locked at"
            fault = f"the {name} has {joints[i]!r} at {angles[i]:g}, {where} {high[i]:g}"
            if abs(angles[i] - allowed[i]) > PAST_A_LIMIT:
                raise ProblemError(fault)
            warnings.warn(f"{fault}. The motion may go as far past it, and no further", stacklevel=2)


def stated(model: mujoco.MjModel, urdf: Urdf | None, file: LimitsFile, origin: str) -> LimitTable:
    """Of all the model's joints, which must be those that an arm can have."""
    rows, names = [], joint_names(model)
    if not names:
        raise ProblemError(f"{origin}: an Arm's joints are hinges, or slides with limits, but it has none")
    for number, name in enumerate(names):
        joint, kind = urdf.joints.get(name) if urdf else None, Joint(int(model.jnt_type[number]))
        own = JointLimits(*model.jnt_range[number]) if model.jnt_limited[number] else JointLimits()
        own = joint.limits if joint else own._replace(effort=_effort(model, number))
        own = file.joints[name][0].over(own) if name in file.joints else own
        low, high = own.range
        if kind != Joint.mjJNT_HINGE and not (kind == Joint.mjJNT_SLIDE and np.isfinite(high - low)):
            raise ProblemError(
                f"{origin}: an Arm's joints are hinges, or slides with limits, but {name!r} is neither"
            )
        if np.isinf(low) != np.isinf(high) or (own.lowest is None and joint and joint.kind == "revolute"):
            raise ProblemError(
                f"{origin}: joint {name!r} needs a lower and an upper limit, or to be continuous"
            )
        if low > high:
            raise ProblemError(
                f"{origin}: joint {name!r} has a lower limit of {low:g}, above its upper, {high:g}"
            )
        # An arm brakes no harder than it speeds up.
        rates = own.speed, least(own.acceleration, own.deceleration), own.jerk, own.effort
        rows.append([low, high, *own.stops, *(rate or np.inf for rate in rates)])
    return LimitTable(*np.array(rows, float).T)


def _effort(model: mujoco.MjModel, joint: int) -> float | None:
    """Of an MJCF's joint: its own limit, or what its actuators can give together, whichever is less."""
    total = 0.0
    own = (model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value) & (model.actuator_trnid[:, 0] == joint)
    for actuator in map(model.actuator, np.flatnonzero(own)):
        motor = (
            not (actuator.gaintype[0] or actuator.biastype[0] or actuator.dyntype[0])
            and actuator.ctrllimited[0]
        )
        ranges = [actuator.forcerange] * int(actuator.forcelimited[0])
        ranges += [actuator.ctrlrange * actuator.gainprm[0]] * bool(motor)
        total += abs(actuator.gear[0]) * np.abs(ranges).min(initial=np.inf)
    return least(total, np.abs(model.jnt_actfrcrange[joint]).min() * model.jnt_actfrclimited[joint])


def of_the_leaders(limits: LimitTable, gearing: Gearing, names: list[str], origin: str) -> LimitTable:
    """Of the joints that move by themselves. Each is as narrow and as slow as those that mimic it need."""
    table = np.array(limits)
    own = table[:, gearing.own]
    for joint, place in zip(*np.nonzero(gearing.gears), strict=True):
        gear, leader = gearing.gears[joint, place], own[:, place]
        leader[4:7] = np.minimum(leader[4:7], table[4:7, joint] / abs(gear))
        lows, highs = np.sort((table[:4, joint].reshape(2, 2) - gearing.offsets[joint]) / gear).T
        lows, highs = np.maximum(lows, leader[:4:2]), np.minimum(highs, leader[1:4:2])
        if lows[0] < highs[0]:
            leader[:4:2], leader[1:4:2] = lows, highs
        elif leader[0] < leader[1]:
            # Grippers are often published so, with the follower's range copied from its leader.
            warnings.warn(
                f"{origin}: the range of joint {names[joint]!r} is not kept, as it would leave none to "
                f"{names[gearing.own[place]]!r}, which it mimics",
                stacklevel=2,
            )
    return LimitTable(*own)
