"""Values that stay in the object store, so that only their references pass through the driver.

A parcel belongs to the actor that made it, and is lost with that actor.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import ray
from ray import exceptions

FETCH_SECONDS = 120.0
GONE = (exceptions.ObjectLostError, exceptions.GetTimeoutError)


class Parcel(NamedTuple):
    """Ray fetches a bare reference in an argument, but not one that is wrapped."""

    reference: Any

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        return cls(ray.put(value))


class Broadcast(NamedTuple):
    """An epoch's weights: one parcel for all workers, and for a family one more with each share's own queries."""

    shared: Parcel
    shares: tuple[range, ...]
    """The buffer's chunks, in runs that each go to one worker."""
    own: tuple[Parcel, ...]

    @classmethod
    def of(cls, weights: Any, shares: tuple[range, ...]) -> "Broadcast":
        shared, own = weights.divided(shares) if hasattr(weights, "divided") else (weights, ())
        return cls(Parcel.of(shared), shares, tuple(map(Parcel.of, own)))

    def for_share(self, place: int) -> "Broadcast":
        return Broadcast(self.shared, self.shares[place : place + 1], self.own[place : place + 1])


class Missing(Exception):
    """Some parcels are lost. Its argument lists their places."""


def opened(parcels: Sequence[Parcel]) -> list[Any]:
    references = [parcel.reference for parcel in parcels]
    with suppress(*GONE):
        return ray.get(references, timeout=FETCH_SECONDS)
    ready = set(ray.wait(references, num_returns=len(references), timeout=1)[0])
    raise Missing(
        [place for place, each in enumerate(references) if each not in ready or not _is_sound(each)]
    )


def unpacked(argument: Any) -> Any:
    """What a parcel or a broadcast holds; anything else as it is."""
    if isinstance(argument, Parcel):
        return opened([argument])[0]
    if isinstance(argument, Broadcast):
        shared, *own = opened([argument.shared, *argument.own])
        return shared.joined(*own) if own else shared
    return argument


def _is_sound(reference: Any) -> bool:
    try:
        ray.get(reference, timeout=1)
    except GONE:
        return False
    return True
