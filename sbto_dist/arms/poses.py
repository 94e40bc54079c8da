"""A pose as an arm's goal, and the angles that reach it."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array
from scipy.spatial.transform import Rotation

from sbto_dist.arms.robot import Robot
from sbto_dist.errors import ProblemError
from sbto_dist.physics.frames import Frames
from sbto_dist.problem import TerminalEquality, TerminalInequality, validation
from sbto_dist.problem.pieces import SKEW
from sbto_dist.settings import suggest

ITERATIONS, LONGEST_STEP, DAMPING = 40, 0.6, 0.05
"""Of Levenberg and Marquardt's method. The damping is for each unit of the squared error."""
REACHED = 1e-4
"""In radians, or the arm's reaches. The solver does the rest."""


@dataclass(frozen=True, eq=False)
class Pose:
    """Where a link, or an MJCF's site, is to be. The columns of `rotation` are its axes; None leaves it free."""

    link: str
    position: Any
    rotation: Any = None

    def __post_init__(self) -> None:
        if validation.query_is_traced():
            return
        object.__setattr__(self, "position", validation.numbers("a Pose's position", self.position))
        if self.position.shape != (3,):
            raise ProblemError(f"a Pose's position must have shape (3,), but has shape {self.position.shape}")
        if self.rotation is not None:
            turn = validation.numbers("a Pose's rotation", self.rotation)
            if (
                turn.shape != (3, 3)
                or np.abs(turn.T @ turn - np.eye(3)).max() > 10 * SKEW
                or np.linalg.det(turn) < 0
            ):
                raise ProblemError("a Pose's rotation must be a 3 x 3 rotation matrix")
            object.__setattr__(self, "rotation", Rotation.from_matrix(turn).as_matrix())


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


def solutions(robot: Robot, pose: Pose, starts: np.ndarray) -> np.ndarray:
    """The angles within the limits that these `starts` lead to, of those that reach the pose."""
    model, data, (kind, index) = robot.model, mujoco.MjData(robot.model), _part(robot.model, pose.link)
    own = getattr(data, kind)(index)
    jacobian = mujoco.mj_jacSite if kind == "site" else mujoco.mj_jacBody
    angles, rows = starts.copy(), 3 if pose.rotation is None else 6
    slopes, places, turns = (
        np.zeros((len(starts), 6, model.nv)),
        np.zeros((len(starts), 3)),
        np.zeros((len(starts), 9)),
    )
    units, sizes = np.repeat([robot.reach, 1.0], 3)[:rows], np.full(len(starts), np.inf)
    for _ in range(ITERATIONS):
        for i in np.flatnonzero(sizes > REACHED):
            data.qpos[:] = robot.qpos(angles[i])
            mujoco.mj_kinematics(model, data)
            mujoco.mj_comPos(model, data)
            jacobian(model, data, slopes[i, :3], slopes[i, 3:], index)
            places[i], turns[i] = own.xpos, own.xmat
        misses = pose.position - places
        if pose.rotation is not None:
            left = Rotation.from_matrix(pose.rotation @ turns.reshape(-1, 3, 3).swapaxes(1, 2))
            misses = np.hstack([misses, left.as_rotvec()])
        misses, scaled = misses / units, slopes[:, :rows] @ robot.gears / units[:, None]
        if np.all((sizes := np.linalg.norm(misses, axis=1)) <= REACHED):
            break
        gram = scaled @ scaled.swapaxes(1, 2) + (DAMPING * sizes**2 + 1e-9)[:, None, None] * np.eye(rows)
        steps = (scaled.swapaxes(1, 2) @ np.linalg.solve(gram, misses[..., None]))[..., 0]
        steps *= ((sizes > REACHED) / np.maximum(np.abs(steps).max(axis=1) / LONGEST_STEP, 1))[:, None]
        angles = np.clip(angles + steps, robot.low, robot.high)
    return angles[sizes <= REACHED]


def _part(model: mujoco.MjModel, name: Any) -> tuple[str, int]:
    names = {
        getattr(model, kind)(index).name: (kind, index)
        for kind in ("body", "site")
        for index in range(getattr(model, f"n{kind}"))
    }
    if not (name and isinstance(name, str) and name in names):
        raise ProblemError(f"the arm has no link {name!r}{suggest(str(name), [*filter(None, names)])}")
    return names[name]
