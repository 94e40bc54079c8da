"""Euclidean space: no constraints, so every projection is the identity."""

from dataclasses import dataclass

import jax
from jax import Array

from sbto_dist.geometry.base import Correction, Frame


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flat:
    def residual(self, point: Array) -> Array:
        return point[:, :0]

    def linearize(self, point: Array, damping: Array | None = None) -> Frame:
        return Frame(point, point[:, :0], point[:, :0], ())

    def correct(self, frame: Frame, vector: Array, offset: Array) -> Correction:
        return Correction(vector, offset)
