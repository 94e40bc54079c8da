"""Values that stay in the object store, so that only their references pass through the driver.

A parcel belongs to the actor that made it, and is lost with that actor.
"""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import ray
from ray import exceptions

from actors.shares import SMALL

FETCH_SECONDS = 120.0
GONE = (exceptions.ObjectLostError, exceptions.GetTimeoutError)


class Parcel(NamedTuple):
    """Ray fetches a bare reference in an argument, but not one that is wrapped."""

    reference: Any

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        return cls(ray.put(value))


class Missing(Exception):
    """Some parcels are lost. Its argument lists their places."""


def opened(parcels: Sequence[Parcel]) -> list[Any]:
    references = [parcel.reference for parcel in parcels]
    with suppress(*GONE):
        return ray.get(references, timeout=FETCH_SECONDS)
    ready = set(ray.wait(references, num_returns=len(references), timeout=1)[0])
    raise Missing([i for i, each in enumerate(references) if each not in ready or not _is_sound(each)])


def parcelled(value: Any) -> Any:
    """A parcel, unless the value is small."""
    return Parcel.of(value) if len(pickle.dumps(value)) > SMALL else value


def contents(argument: Any) -> Any:
    """What a parcel holds; anything else as it is."""
    return opened([argument])[0] if isinstance(argument, Parcel) else argument


def _is_sound(reference: Any) -> bool:
    try:
        ray.get(reference, timeout=1)
    except GONE:
        return False
    return True
