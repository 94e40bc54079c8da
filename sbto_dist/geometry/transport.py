"""Carrying a tangent vector over one short step of a path."""

from typing import Literal

import jax.numpy as jnp
from jax import Array

from sbto_dist.geometry.base import Frame, Geometry, norm, project, pull_back, where

Transport = Literal["curvature", "projection"]

PROBE = 1e-6
LARGEST_CHANGE = 0.5
"""The expansion in the step fails where the manifold bends within a step, so its effect is capped."""


def transport(geometry: Geometry, origin: Array, frame: Frame, vector: Array, method: Transport) -> Array:
    """Move `vector`, tangent at `origin`, to the tangent space at `frame.point`.

    "projection" projects it. "curvature" gives the derivative of the step with respect to where it
    starts, to second order: parallel transport less R(a, v) v / 2 for vector a and step v, which
    averages to the Ricci damping of Brownian motion. By the Gauss equation that is
    P (a + H(l) v + H(m) a), where H(.) is the Hessian of the constraints weighted by multipliers,
    and l and m are the multipliers of the normal parts of a and -v.
    """
    projected, tilt = project(geometry, frame, vector)
    if method == "projection":
        return projected
    bend = project(geometry, frame, origin - frame.point).multipliers
    size = norm(vector)
    probe = (PROBE / jnp.where(size > 0, size, 1.0))[:, None]
    # Both Hessian products are differences of J' whose term at `frame.point` is normal, and drops out.
    along_vector = pull_back(geometry, frame.point + probe * projected, bend) / probe
    change = project(geometry, frame, along_vector - pull_back(geometry, origin, tilt)).vector
    amount = norm(change)
    share = jnp.minimum(1.0, LARGEST_CHANGE * size / amount)
    return where((amount > 0) & jnp.isfinite(amount), projected + share[:, None] * change, projected)
