"""Where a MuJoCo model's parts are, and how far apart, as JAX functions for costs and constraints."""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from sbto_dist.collision.covers import cover_of, standing_gap
from sbto_dist.collision.geom_distances import distances
from sbto_dist.collision.geoms import Geom
from sbto_dist.errors import ProblemError
from sbto_dist.physics.couplings import gearing_of
from sbto_dist.physics.frames import Frames
from sbto_dist.physics.models import ModelSource, colliding_pairs, load_model, urdf_of
from sbto_dist.physics.urdf import model_of
from sbto_dist.settings import suggest

FRAMED = ("site", "body", "geom")
SOLID = ("geom", "body")


class Kinematics:
    """Functions of `qpos` for an MJCF or URDF file, or an `MjModel`. They have slopes, and compile to the kernels.

    Given a NumPy array or a list, they return a NumPy array in float64. A name that several parts share means the
    site, or else the body; for a distance, the geom. To choose another, write `("geom", name)`, or its number.

    A URDF's joint that mimics another follows that one, whatever its own entry. `qpos` may leave those entries out.
    """

    def __init__(self, path_or_model: ModelSource) -> None:
        urdf = urdf_of(path_or_model)
        self._model = model_of(urdf, kinematic=True) if urdf else load_model(path_or_model)
        self._gearing = gearing_of(self._model, str(urdf.path)) if urdf and self._model.neq else None
        self._cover = cache(partial(cover_of, self._model))
        self._standing_gap = cache(partial(standing_gap, self._model))

    @cached_property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The numbers of the two geoms for each of `clearances`."""
        return tuple(colliding_pairs(self._model))

    def position(self, qpos: Any, name: Any) -> Any:
        """(3,): of a site, a body or a geom, in the world's frame."""
        part = self._find(name, FRAMED)
        return self._at(qpos, lambda frames: frames.of(*part).position)

    def rotation(self, qpos: Any, name: Any) -> Any:
        """(3, 3): its columns are the part's own axes, in the world's frame."""
        part = self._find(name, FRAMED)
        return self._at(qpos, lambda frames: frames.of(*part).rotation)

    def distance(self, qpos: Any, a: Any, b: Any) -> Any:
        """The signed distance between two geoms or bodies, which is never more than the true one.

        A body stands for those of its own geoms that can collide; if none can, for all of them.
        """
        pairs = [pair for pair in itertools.product(self._geoms(a), self._geoms(b)) if pair[0] != pair[1]]
        pairs = [pair for pair in pairs if (self._model.geom_type[[*pair]] != Geom.mjGEOM_PLANE.value).any()]
        if not pairs:
            raise ProblemError(f"{a!r} and {b!r} have no distance: they are one geom, or two planes")
        return self._at(qpos, lambda frames: self._distances(pairs, frames).min())

    def clearances(self, qpos: Any) -> Any:
        """That distance for each of `pairs`: all the pairs of geoms that the model lets collide."""
        return self._at(qpos, partial(self._distances, self.pairs))

    def _distances(self, pairs: Sequence[tuple[int, int]], frames: Frames) -> jax.Array:
        geoms = sorted({*itertools.chain(*pairs)})
        placed = {geom: (*self._cover(geom), frames.of("geom", geom)) for geom in geoms}
        found = distances([(placed[a], placed[b]) for a, b in pairs])
        least = np.array([self._standing_gap(*pair) for pair in pairs])
        return jnp.where((least > 0) & (found < least), least, found) if np.any(least > 0) else found

    def _at(self, qpos: Any, function: Callable[[Frames], Any]) -> Any:
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(qpos)):
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                return np.array(self._at(jnp.asarray(qpos, float), function))
        qpos = jnp.asarray(qpos)
        if gearing := self._gearing:
            own = qpos[gearing.own] if qpos.shape == (self._model.nq,) else qpos
            qpos = gearing.qpos(own) if own.shape == gearing.own.shape else qpos
        if qpos.shape != (self._model.nq,):
            raise ProblemError(f"qpos must have shape ({self._model.nq},), but has shape {qpos.shape}")
        return jnp.asarray(function(Frames(self._model, qpos.astype(float))), float)

    def _geoms(self, name: Any) -> list[int]:
        (kind, index), model = self._find(name, SOLID), self._model
        if kind == "geom":
            return [index]
        own = np.flatnonzero(model.geom_bodyid == index)
        if not len(own):
            raise ProblemError(f"body {name!r} has no geom, so it has no distance")
        paired = np.isin(own, [model.pair_geom1, model.pair_geom2])
        colliding = own[((model.geom_contype | model.geom_conaffinity)[own] > 0) | paired]
        return (colliding if len(colliding) else own).tolist()

    def _find(self, name: Any, kinds: tuple[str, ...]) -> tuple[str, int]:
        if isinstance(name, tuple) and len(name) == 2 and name[0] in kinds:
            kinds, name = name[:1], name[1]
        elif isinstance(name, int | np.integer):
            kinds = ("geom",)
        known: list[str] = []
        for kind in kinds:
            count = getattr(self._model, f"n{kind}")
            if isinstance(name, int | np.integer) and 0 <= name < count:
                return kind, int(name)
            number = getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}")
            if isinstance(name, str) and (index := mujoco.mj_name2id(self._model, number, name)) >= 0:
                return kind, index
            known += filter(None, (mujoco.mj_id2name(self._model, number, index) for index in range(count)))
        raise ProblemError(f"the model has no {' or '.join(kinds)} {name!r}{suggest(str(name), known)}")
