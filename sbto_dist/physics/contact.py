"""Two laws for the force of contacts, limits, equalities and friction loss, with no loop of unknown length."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

ITERATIONS = 3
"""Along the gaits of the two robots, they reach MuJoCo's answer in 98% of the steps."""


@dataclass(frozen=True)
class ClosedForm:
    """The law of ComFree (Borse et al., 2026). For a row with Jacobian J, gap g and MuJoCo's weight w, over a step h:

        v = J (qvel + h a)        f = -w (stiffness (g + h v) + damping v) / h

    where a is the acceleration without constraints. f is cut off at zero except on equality rows. By default a
    contact keeps only the normal part of J a. If the numbers are too high, the simulation diverges.
    """

    stiffness: float = 2.5
    damping: float = 0.005
    """In seconds. The stiffness damps too, by its value times the step; a negative damping takes from that."""
    joint_stiffness: float = 2.5
    """Of joint limits and equalities."""
    joint_damping: float = 0.005
    slip_prediction: float = 0.0
    """The share of the tangential part of J a to keep. Light feet grip better, but a body at rest may splay."""
    lookahead: ClassVar[float | None] = 0.05
    """A contact is a row from this distance on, so that its force can act in the step that would close the gap."""

    def force(self, data: Any, mass: Array, damped: Array, h: Array) -> Array:
        """On the joints. `damped` is the mass with the damping that the integrator takes implicitly."""
        # MJX keeps the constraint rows in a private field, and zeroes the Jacobian of inactive ones.
        rows, inertia = data._impl, cho_factor(damped)
        place, gap = np.arange(len(rows.efc_pos)), rows.efc_pos
        gained = h * rows.efc_J @ cho_solve(inertia, data.qfrc_smooth)
        normal = (gained + gained[_opposite_edges(rows)]) / 2
        speed = rows.efc_J @ data.qvel + normal + self.slip_prediction * (gained - normal)
        joint = place < rows.ne + rows.nf + rows.nl
        stiffness = jnp.where(joint, self.joint_stiffness, self.stiffness)
        damping = jnp.where(joint, self.joint_damping, self.damping)
        force = -rows.efc_D * (stiffness * (gap + h * speed) + damping * speed) / h
        force = jnp.where((place < rows.ne) | (force > 0), force, 0.0)
        if rows.nf:
            # Friction loss is the force that would stop its joint within the step, up to its limit.
            own = slice(rows.ne, rows.ne + rows.nf)
            mobility = jnp.sum(rows.efc_J[own] * cho_solve(inertia, rows.efc_J[own].T).T, axis=1)
            limit = rows.efc_frictionloss[own]
            force = force.at[own].set(jnp.clip(-speed[own] / (h * mobility), -limit, limit))
        return force @ rows.efc_J


@dataclass(frozen=True)
class Convex:
    """MuJoCo's own law for pyramidal cones, by a fixed number of Newton steps from the free acceleration.

    A row pushes with f = -w (J a - its reference), cut off at zero or at the friction loss. Given which rows are
    cut off, a is linear; so each step guesses those from the last a.
    """

    lookahead: ClassVar[float | None] = None

    def force(self, data: Any, mass: Array, damped: Array, h: Array) -> Array:
        rows = data._impl
        place = np.arange(len(rows.efc_D))
        if not len(place):
            return jnp.zeros(len(mass))
        loses = (rows.ne <= place) & (place < rows.ne + rows.nf)
        high = jnp.where(loses, rows.efc_frictionloss, np.inf)
        low = jnp.where(place < rows.ne + rows.nf, -high, 0.0)
        acceleration = solve(mass, data.qfrc_smooth)
        for _ in range(ITERATIONS):
            wanted = rows.efc_D * (rows.efc_aref - rows.efc_J @ acceleration)
            inside = (low < wanted) & (wanted < high)
            weights = jnp.where(inside, rows.efc_D, 0.0)
            held = jnp.where(loses & ~inside, jnp.where(wanted > 0, high, low), 0.0) if rows.nf else 0.0
            stiffened = mass + (rows.efc_J.T * weights) @ rows.efc_J
            acceleration = solve(stiffened, data.qfrc_smooth + (weights * rows.efc_aref + held) @ rows.efc_J)
        return mass @ acceleration - data.qfrc_smooth


def solve(matrix: Array, right: Array) -> Array:
    """For a matrix shaped like the mass. Taken from the leaves of the tree inward, its factor keeps its zeros."""
    return cho_solve(cho_factor(matrix[::-1, ::-1], lower=True), right[::-1])[::-1]


def _opposite_edges(rows: Any) -> np.ndarray:
    """For each edge of a friction pyramid, the one across from it; any other row is its own."""
    opposite = np.arange(len(rows.efc_pos))
    for first, dimension in zip(rows.contact.efc_address, rows.contact.dim, strict=True):
        edges = np.arange(2 * (dimension - 1))
        opposite[first + edges] = first + (edges ^ 1)
    return opposite
