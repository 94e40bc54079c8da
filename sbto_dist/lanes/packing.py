"""A tree's arrays end to end. JAX spends tens of microseconds on each argument and each result of a call, and holds
Python's lock meanwhile, which for a function of a few milliseconds is much of its time."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    rows: dict[str, Any]
    """One for each type of number."""
    structure: Any = field(metadata={"static": True})
    types: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})
    """And the shape, of each leaf."""


def packed(xp: Any, tree: Any) -> Packed:
    """In NumPy or in JAX."""
    leaves, structure = jax.tree.flatten(tree)
    parts: dict[str, list[Any]] = {}
    for leaf in leaves:
        parts.setdefault(leaf.dtype.char, []).append(leaf.ravel())
    rows = {kind: xp.concatenate(own) for kind, own in parts.items()}
    return Packed(rows, structure, tuple((leaf.dtype.char, leaf.shape) for leaf in leaves))


def unpacked(pack: Packed) -> Any:
    leaves, starts = [], dict.fromkeys(pack.rows, 0)
    for kind, shape in pack.types:
        start, starts[kind] = starts[kind], starts[kind] + math.prod(shape)
        leaves.append(pack.rows[kind][start : starts[kind]].reshape(shape))
    return jax.tree.unflatten(pack.structure, leaves)
