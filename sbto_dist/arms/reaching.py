"""Inverse kinematics, by Levenberg and Marquardt's method from many starts at once."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from sbto_dist.arms.poses import Poses, part_of
from sbto_dist.arms.robot import Robot

ITERATIONS, LONGEST_STEP, DAMPING = 40, 0.6, 0.05
"""The damping is for each unit of the squared error."""
REACHED = 1e-4
"""In radians, or the arm's reaches. The solver does the rest."""
EXACTLY, SINGULAR = 1e-8, 0.01
"""The same where it cannot; and the least singular value of the slopes, below which that may be so."""
SAMPLED, NO_SLOPE = 4, 1e-6
"""The sets of angles at which a joint is tried, and the slope that a file's rounded right angles explain."""
TURN = 2 * np.pi


def parts_in(robot: Robot, poses: Poses) -> np.ndarray:
    """Which joints move a link at all; or, if its rotation is free, its origin."""
    own = [_parts_in(robot, pose.link, pose.rotation is None) for pose in poses.each]
    return np.any([np.zeros(len(robot.joints), bool), *own], axis=0)


def solutions(
    robot: Robot, poses: Poses, starts: np.ndarray, limits: Any, free: np.ndarray, reached: float = REACHED
) -> np.ndarray:
    """Where each of the `starts` leads, by the `free` joints and within the `limits`. NaN if not to the poses."""
    reach, angles, sizes = _Reach(robot, poses, len(starts)), starts.copy(), np.full(len(starts), np.inf)
    for _ in range(ITERATIONS):
        misses = reach.misses(angles, going := np.flatnonzero(sizes > reached))
        sizes[going] = np.linalg.norm(misses, axis=1)
        if not (own := sizes[going] > reached).any():
            break
        going, misses = going[own], misses[own]
        scaled = reach.slopes(going) * free
        damping = (DAMPING * sizes[going] ** 2 + 1e-9)[:, None, None] * np.eye(misses.shape[1])
        steps = (
            scaled.swapaxes(1, 2)
            @ np.linalg.solve(scaled @ scaled.swapaxes(1, 2) + damping, misses[..., None])
        )[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        angles[going] = np.clip(angles[going] + steps, *limits)
    return np.where(sizes[:, None] <= reached, angles, np.nan)


def if_singular(
    robot: Robot, poses: Poses, angles: np.ndarray, limits: Any, free: np.ndarray
) -> np.ndarray | None:
    """That solution to many more digits, if it is at a singularity. At the edge of the reach a pose's rows have no
    multipliers, so the solver cannot meet them."""
    (reach := _Reach(robot, poses, 1)).misses(angles[None], [0])
    if not free.any() or np.linalg.svd(reach.slopes([0])[0][:, free], compute_uv=False).min() > SINGULAR:
        return None
    exact = solutions(robot, poses, angles[None], limits, free, EXACTLY)[0]
    return None if np.isnan(exact).any() else exact


def nearest_turn(start: Any, angles: Any, turning: np.ndarray, low: Any, high: Any, xp: Any = np) -> Any:
    """The same angles, but that each joint that is `turning` has the whole turn within its limits nearest the start."""
    turns = xp.clip(
        xp.round((start - angles) / TURN), xp.ceil((low - angles) / TURN), xp.floor((high - angles) / TURN)
    )
    return angles + TURN * xp.where(turning, turns, 0.0)


def other_ways(start: np.ndarray, angles: np.ndarray, turning: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """For each of some angles (K, n), and each joint that can: the same, with that joint gone round the other way."""
    ways = angles[:, None] - TURN * np.sign(angles - start)[:, None] * np.eye(len(start))[turning]
    return ways[((ways >= low) & (ways <= high)).all(axis=2) & (ways != angles[:, None]).any(axis=2)]


class _Links:
    """Some links' places, their axes and their slopes by MuJoCo, for each of so many sets of angles."""

    def __init__(self, robot: Robot, links: tuple[str, ...], count: int) -> None:
        self._robot, self._data = robot, mujoco.MjData(robot.model)
        self._parts = [
            (
                getattr(self._data, kind)(index),
                mujoco.mj_jacSite if kind == "site" else mujoco.mj_jacBody,
                index,
            )
            for kind, index in (part_of(robot.model, link) for link in links)
        ]
        self.places, self.turns = np.zeros((count, len(links), 3)), np.zeros((count, len(links), 9))
        self.slopes = np.zeros((count, len(links), 6, robot.model.nv))

    def place(self, angles: np.ndarray, rows: Iterable[int]) -> None:
        model, data, qpos = self._robot.model, self._data, self._robot.qpos(angles)
        for i in rows:
            data.qpos[:] = qpos[i]
            mujoco.mj_kinematics(model, data)
            mujoco.mj_comPos(model, data)
            for link, (own, jacobian, index) in enumerate(self._parts):
                jacobian(model, data, self.slopes[i, link, :3], self.slopes[i, link, 3:], index)
                self.places[i, link], self.turns[i, link] = own.xpos, own.xmat


class _Reach:
    """The rows that some poses hold, in radians and in the arm's reaches."""

    def __init__(self, robot: Robot, poses: Poses, count: int) -> None:
        self._links, self._gears, each = _Links(robot, poses.links, count), robot.gears, poses.each
        self._rows = np.concatenate([np.arange(6) < (3 if pose.rotation is None else 6) for pose in each])
        self._units = np.tile(np.repeat([robot.reach, 1.0], 3), len(each))[self._rows]
        self._positions = np.array([pose.position for pose in each])
        self._rotations = np.array([np.eye(3) if pose.rotation is None else pose.rotation for pose in each])

    def misses(self, angles: np.ndarray, chosen: Any) -> np.ndarray:
        """For the `chosen` sets of angles."""
        self._links.place(angles, chosen)
        left = self._rotations @ self._links.turns[chosen].reshape(len(chosen), -1, 3, 3).swapaxes(2, 3)
        turns = Rotation.from_matrix(left.reshape(-1, 3, 3)).as_rotvec().reshape(len(chosen), -1, 3)
        misses = np.concatenate([self._positions - self._links.places[chosen], turns], axis=2)
        return misses.reshape(len(chosen), -1)[:, self._rows] / self._units

    def slopes(self, chosen: Any) -> np.ndarray:
        """By the joints, at the angles of the last `misses`."""
        slopes = self._links.slopes[chosen].reshape(len(chosen), len(self._rows), -1)
        return slopes[:, self._rows] @ self._gears / self._units[:, None]


@lru_cache(maxsize=64)
def _parts_in(robot: Robot, name: str, origin_alone: bool) -> np.ndarray:
    """A slope that is not zero everywhere is almost nowhere zero, so a few random angles show it."""
    link = _Links(robot, (name,), SAMPLED)
    link.place(np.random.default_rng(0).uniform(-np.pi, np.pi, (SAMPLED, len(robot.joints))), range(SAMPLED))
    slopes = link.slopes[:, 0, : 3 if origin_alone else 6] @ robot.gears
    return np.abs(slopes).max(axis=(0, 1)) > NO_SLOPE * min(robot.reach, 1.0)
