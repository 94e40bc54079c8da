"""A pose as an arm's goal, and the angles that reach it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array
from scipy.spatial.transform import Rotation

from sbto_dist import checks
from sbto_dist.arms.robot import Robot
from sbto_dist.collision.pieces import SKEW
from sbto_dist.errors import ProblemError
from sbto_dist.physics.frames import Frames
from sbto_dist.problem import TerminalEquality, TerminalInequality
from sbto_dist.settings import suggest

ITERATIONS, LONGEST_STEP, DAMPING = 40, 0.6, 0.05
"""Of Levenberg and Marquardt's method. The damping is for each unit of the squared error."""
REACHED = 1e-4
"""In radians, or the arm's reaches. The solver does the rest."""
SAMPLED, NO_SLOPE = 4, 1e-6
"""The sets of angles at which a joint is tried, and the slope that a file's rounded right angles explain."""


@dataclass(frozen=True, eq=False)
class Pose:
    """Where a link, or an MJCF's site, is to be. The columns of `rotation` are its axes; None leaves it free."""

    link: str
    position: Any
    rotation: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.link, str):
            raise ProblemError(f"a Pose's link must be a name, not a {type(self.link).__name__}")
        if checks.query_is_traced():
            return
        object.__setattr__(self, "position", checks.numbers("a Pose's position", self.position))
        if self.position.shape != (3,):
            raise ProblemError(f"a Pose's position must have shape (3,), but has shape {self.position.shape}")
        if self.rotation is not None:
            turn = checks.numbers("a Pose's rotation", self.rotation)
            if (
                turn.shape != (3, 3)
                or np.abs(turn.T @ turn - np.eye(3)).max() > 10 * SKEW
                or np.linalg.det(turn) < 0
            ):
                raise ProblemError("a Pose's rotation must be a 3 x 3 rotation matrix")
            object.__setattr__(self, "rotation", Rotation.from_matrix(turn).as_matrix())


def values_of(pose: Pose) -> dict[str, Any]:
    return {"position": pose.position} | ({} if pose.rotation is None else {"rotation": pose.rotation})


def seen_from(frame: np.ndarray, pose: Pose) -> Pose:
    """`frame` is (4, 4)."""
    if np.array_equal(frame, np.eye(4)):
        return pose
    xp, back = jnp if checks.query_is_traced() else np, frame[:3, :3].T
    rotation = None if pose.rotation is None else back @ xp.asarray(pose.rotation)
    return Pose(pose.link, back @ (xp.asarray(pose.position) - frame[:3, 3]), rotation)


def constraints_of(robot: Robot, pose: Pose) -> list[Any]:
    part = _part(robot.model, pose.link)

    def misses(x: Array) -> tuple[Array, Any]:
        frame = Frames(robot.model, robot.qpos(x[: len(robot.joints)])).of(*part)
        turn = None if pose.rotation is None else frame.rotation.T @ jnp.asarray(pose.rotation)
        return frame.position - jnp.asarray(pose.position), turn

    def skew(x: Array) -> Array:
        return ((turn := misses(x)[1]) - turn.T)[[2, 0, 1], [1, 2, 0]] / 2

    found: list[Any] = [TerminalEquality(lambda x: misses(x)[0], "the goal's position")]
    if pose.rotation is not None:
        # Half a turn from the goal has no skew either.
        found += [TerminalEquality(skew, "the goal's rotation")]
        found += [TerminalInequality(lambda x: -jnp.trace(misses(x)[1]), "the goal's side")]
    return found


def parts_in(robot: Robot, pose: Pose) -> np.ndarray:
    """Which joints move the link at all; or, if its rotation is free, its origin."""
    return _parts_in(robot, pose.link, pose.rotation is None)


def solutions(robot: Robot, pose: Pose, starts: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The angles within the `limits` that these `starts` lead to, of those that reach the pose."""
    link = _Reach(robot, pose.link, len(starts))
    angles = starts.copy()
    rows = 3 if pose.rotation is None else 6
    units, sizes = np.repeat([robot.reach, 1.0], 3)[:rows], np.full(len(starts), np.inf)
    gears = robot.gears * (limits[0] < limits[1])
    for _ in range(ITERATIONS):
        link.place(angles, np.flatnonzero(sizes > REACHED))
        misses = pose.position - link.places
        if pose.rotation is not None:
            left = Rotation.from_matrix(pose.rotation @ link.turns.reshape(-1, 3, 3).swapaxes(1, 2))
            misses = np.hstack([misses, left.as_rotvec()])
        misses, scaled = misses / units, link.slopes[:, :rows] @ gears / units[:, None]
        if np.all((sizes := np.linalg.norm(misses, axis=1)) <= REACHED):
            break
        gram = scaled @ scaled.swapaxes(1, 2) + (DAMPING * sizes**2 + 1e-9)[:, None, None] * np.eye(rows)
        steps = (scaled.swapaxes(1, 2) @ np.linalg.solve(gram, misses[..., None]))[..., 0]
        steps *= ((sizes > REACHED) / np.maximum(np.abs(steps).max(axis=1) / LONGEST_STEP, 1))[:, None]
        angles = np.clip(angles + steps, limits[0], limits[1])
    return angles[sizes <= REACHED]


class _Reach:
    """A link's place, its axes and their slopes by MuJoCo, for each of so many sets of angles."""

    def __init__(self, robot: Robot, link: str, count: int) -> None:
        self._robot, self._data, self._part = robot, mujoco.MjData(robot.model), _part(robot.model, link)
        self.places, self.turns = np.zeros((count, 3)), np.zeros((count, 9))
        self.slopes = np.zeros((count, 6, robot.model.nv))

    def place(self, angles: np.ndarray, rows: Iterable[int]) -> None:
        model, data, (kind, index) = self._robot.model, self._data, self._part
        own, jacobian = getattr(data, kind)(index), mujoco.mj_jacSite if kind == "site" else mujoco.mj_jacBody
        for i in rows:
            data.qpos[:] = self._robot.qpos(angles[i])
            mujoco.mj_kinematics(model, data)
            mujoco.mj_comPos(model, data)
            jacobian(model, data, self.slopes[i, :3], self.slopes[i, 3:], index)
            self.places[i], self.turns[i] = own.xpos, own.xmat


@lru_cache(maxsize=64)
def _parts_in(robot: Robot, name: str, origin_alone: bool) -> np.ndarray:
    """A slope that is not zero everywhere is almost nowhere zero, so a few random angles show it."""
    link = _Reach(robot, name, SAMPLED)
    link.place(np.random.default_rng(0).uniform(-np.pi, np.pi, (SAMPLED, len(robot.joints))), range(SAMPLED))
    slopes = link.slopes[:, : 3 if origin_alone else 6] @ robot.gears
    return np.abs(slopes).max(axis=(0, 1)) > NO_SLOPE * min(robot.reach, 1.0)


def _part(model: mujoco.MjModel, name: Any) -> tuple[str, int]:
    names = {
        getattr(model, kind)(index).name: (kind, index)
        for kind in ("body", "site")
        for index in range(getattr(model, f"n{kind}"))
    }
    if not (name and isinstance(name, str) and name in names):
        raise ProblemError(f"the arm has no link {name!r}{suggest(str(name), [*filter(None, names)])}")
    return names[name]
