"""How far a state is from another: with angles wrapped, rotations in their tangent space, and a free body in its own
heading. A turned robot so has the errors of one that is not, but for one more entry.

All arrays have the batch first, and `xp` is NumPy or JAX's.
"""

from typing import Any, NamedTuple

import numpy as np

TURN = 2 * np.pi


class FreeBody(NamedTuple):
    """Where its numbers begin in the state. Its quaternion follows its place, with w first, and z is up."""

    place: int
    velocity: int


class Chart(NamedTuple):
    """An error has an entry for each of the state's, and then the heading of each free body. A quaternion's four are
    square to the reference, and their length is the angle between the two."""

    size: int
    angles: tuple[int, ...] = ()
    quaternions: tuple[int, ...] = ()
    """Where each begins, those of the free bodies too."""
    bodies: tuple[FreeBody, ...] = ()

    @property
    def entries(self) -> int:
        return self.size + len(self.bodies)

    @property
    def placings(self) -> list[int]:
        """The entries that say where on the ground a free body is, and which way it faces."""
        return [body.place + i for body in self.bodies for i in range(2)] + [*range(self.size, self.entries)]

    def error(self, xp: Any, x: Any, reference: Any) -> Any:
        own, theirs, headings = [*x.T], [*reference.T], []
        for body in self.bodies:
            headings.append(_heading(xp, own[body.place + 3 :], theirs[body.place + 3 :]))
            own = _turned(xp, body, own, theirs, -headings[-1])
        errors = [a - b for a, b in zip(own, theirs, strict=True)]
        for i in self.angles:
            errors[i] = errors[i] - TURN * xp.floor(errors[i] / TURN + 0.5)
        for i in self.quaternions:
            errors[i : i + 4] = _logarithm(xp, own[i : i + 4], theirs[i : i + 4])
        return xp.stack(errors + headings, axis=1)

    def moved(self, reference: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The states that have these errors."""
        x = reference + errors[:, : self.size]
        for i in self.quaternions:
            at, way = reference[:, i : i + 4], errors[:, i : i + 4] / 2
            way = way - at * np.sum(way * at, axis=1, keepdims=True) / np.sum(at**2, axis=1, keepdims=True)
            half = np.linalg.norm(way, axis=1, keepdims=True)
            x[:, i : i + 4] = np.cos(half) * at + np.sinc(half / np.pi) * way
        own = [*x.T]
        for body, heading in zip(self.bodies, errors.T[self.size :], strict=True):
            own = _turned(np, body, own, [*reference.T], heading)
        return np.stack(own, axis=1)

    def shifted(self, x: np.ndarray, entry: int, amount: float) -> np.ndarray:
        """A whole motion, moved along one entry as a rigid thing: a heading turns it about its first place."""
        if entry < self.size:
            return x + amount * (np.arange(self.size) == entry)
        return np.stack(_turned(np, self.bodies[entry - self.size], [*x.T], [*x[0]], amount), axis=1)

    def evened(self, sizes: np.ndarray) -> np.ndarray:
        """One size for all the entries of a rotation, as none of them has a meaning alone."""
        sizes, headed = sizes.copy(), {body.place + 3: self.size + i for i, body in enumerate(self.bodies)}
        for first in self.quaternions:
            own = [*range(first, first + 4), headed.get(first, first)]
            sizes[own] = sizes[own].max()
        return sizes


def _heading(xp: Any, own: list[Any], theirs: list[Any]) -> Any:
    """The twist about z of the rotation from theirs to its own."""
    (w, x, y, z), (a, b, c, d) = own[:4], theirs[:4]
    cos, sin = w * a + x * b + y * c + z * d, z * a - w * d + y * b - x * c
    return xp.arctan2(2 * sin * cos, cos * cos - sin * sin)


def _turned(xp: Any, body: FreeBody, state: list[Any], about: list[Any], angle: Any) -> list[Any]:
    """Its angular velocity is in its own frame, and stays."""

    def spun(x: Any, y: Any, angle: Any) -> list[Any]:
        return [xp.cos(angle) * x - xp.sin(angle) * y, xp.sin(angle) * x + xp.cos(angle) * y]

    own, (p, v) = [*state], body
    x, y = spun(own[p] - about[p], own[p + 1] - about[p + 1], angle)
    own[p], own[p + 1] = about[p] + x, about[p + 1] + y
    own[p + 3], own[p + 6] = spun(own[p + 3], own[p + 6], angle / 2)
    own[p + 4], own[p + 5] = spun(own[p + 4], own[p + 5], angle / 2)
    own[v], own[v + 1] = spun(own[v], own[v + 1], angle)
    return own


def _logarithm(xp: Any, own: list[Any], theirs: list[Any]) -> list[Any]:
    """Neither need have length one, and a quaternion's negative is the same rotation."""
    length = xp.sqrt(sum(each * each for each in theirs))
    along = sum(a * b for a, b in zip(own, theirs, strict=True)) / length
    square = [a - along * b / length for a, b in zip(own, theirs, strict=True)]
    aside = xp.sqrt(sum(each * each for each in square)) + 1e-300
    factor = xp.where(along < 0, -2.0, 2.0) * xp.arctan2(aside, xp.abs(along)) / aside
    return [factor * each for each in square]
