"""Frozen dataclasses of settings: checking them, and building them from users' nested dicts."""

import difflib
import math
import os
import typing
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import cache
from numbers import Real
from operator import attrgetter
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, get_args, get_origin

from sbto_dist.errors import InputError

T = TypeVar("T")
get_type_hints: Any = cache(typing.get_type_hints)

RENAMED = {
    "sampler.heat": "initial_temperature_ratio",
    "sampler.cooling": "annealing",
    "sampler.balance_heat": "balance_temperature_ratio",
    "sampler.probe": "smoothing",
    "sampler.final_probe": "final_smoothing",
    "cluster.patience": "timeout",
    "search.sweeps": "expansions",
    "family.sweeps": "expansions",
    "finishing.sweeps": "moves",
}
"""Released keys, which go on working, and the present name of each within its section."""


class Section:
    """Of a config. Each choice must be a listed one, and each number finite, positive and at `most` its limit.

    Its fields can be read under their released names too.
    """

    def __init_subclass__(cls, key: str = "", may_be_zero: tuple[str, ...] = (), **most: float) -> None:
        cls._limits = may_be_zero, most  # type: ignore[attr-defined]
        for old, new in RENAMED.items():
            if old.startswith(f"{key}."):
                setattr(cls, old.partition(".")[2], property(attrgetter(new)))

    def __post_init__(self) -> None:
        may_be_zero, most = self._limits  # type: ignore[attr-defined]
        for name, kind in get_type_hints(type(self)).items():
            value, zero = getattr(self, name), name in may_be_zero
            if get_origin(kind) is Literal and value not in get_args(kind):
                raise ValueError(f"{name} must be one of {', '.join(get_args(kind))}, not {value!r}")
            if type(value) in (int, float) and not (0 < value < math.inf or (zero and value == 0)):
                raise ValueError(f"{name} must be {'zero or ' * zero}positive, not {value}")
            if name in most and value > most[name]:
                raise ValueError(f"{name} must be at most {most[name]}, not {value}")


def build(kind: type[T], values: Any, prefix: str = "") -> T:
    """An instance of the dataclass `kind`. Errors name the key at fault, after `prefix`."""
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix.rstrip('.')} must be a section of keys, not {values!r}")
    kinds = get_type_hints(kind)
    for key in values:
        if key not in kinds:
            raise InputError(f"unknown key '{prefix}{key}'{suggest(f'{prefix}{key}', _keys(kind, prefix))}")
    arguments = {key: _convert(kinds[key], value, prefix + key) for key, value in values.items()}
    try:
        return kind(**arguments)
    except ValueError as error:
        raise InputError(f"{prefix}{error}") from None


def merge(*layers: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dicts, later ones winning. A key such as "sampler.steps" stands for its nesting.

    A renamed key takes its present name here, so that the later layer wins under either name.
    """
    merged: dict[str, Any] = {}
    for layer in layers:
        for dotted, value in layer.items():
            key, _, rest = str(dotted).partition(".")
            key = RENAMED.get(prefix + key, key)
            value = {rest: value} if rest else value
            earlier = merged.get(key)
            if isinstance(value, Mapping):
                section = earlier if isinstance(earlier, Mapping) else {}
                value = merge(section, value, prefix=f"{prefix}{key}.")
            elif value is None and isinstance(earlier, Mapping):
                value = earlier
            merged[key] = value
    return merged


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """SBTO_THREADS, or else one for each core. The count changes no result."""
    if not (given := os.environ.get("SBTO_THREADS")):
        return cores()
    if not given.isdecimal() or not int(given):
        raise InputError(f"SBTO_THREADS must be a positive whole number, not {given!r}")
    return int(given)


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {key: os.environ.get(key) for key in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for key, value in before.items():
            if value is None:
                os.environ.pop(key, None)
            else:
                os.environ[key] = value


def suggest(given: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    valid = list(valid)
    elsewhere = [name for name in valid if name.rpartition(".")[2] == given.rpartition(".")[2]]
    nearest = elsewhere or difflib.get_close_matches(given.lower(), valid, 1, cutoff=0.7)
    if nearest:
        return f"; did you mean '{nearest[0]}'?"
    return f"; choose from {', '.join(name for name in valid if name.count('.') == given.count('.'))}"


def _keys(kind: Any, prefix: str) -> list[str]:
    keys = []
    for name, inner in get_type_hints(kind).items():
        keys += [prefix + name, *(_keys(inner, f"{prefix}{name}.") if is_dataclass(inner) else ())]
    return keys


def _convert(kind: Any, value: Any, key: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if origin is UnionType:
        (inner,) = (argument for argument in arguments if argument is not NoneType)
        return None if value is None else _convert(inner, value, key)
    if isinstance(kind, type) and is_dataclass(kind):
        return build(kind, {} if value is None else value, f"{key}.")
    if origin is Literal:
        return value.strip().lower().replace("-", "_") if isinstance(value, str) else value
    if origin is tuple:
        parts = value.strip("()[] ").replace(",", " ").split() if isinstance(value, str) else value
        if not isinstance(parts, list | tuple) or len(parts) != len(arguments):
            raise InputError(f"{key} must be a list of {len(arguments)} numbers, not {value!r}")
        return tuple(_convert(inner, part, key) for inner, part in zip(arguments, parts, strict=True))
    if kind in (int, float):
        return _number(kind, value, key)
    if not isinstance(value, origin or kind):
        wanted = {bool: "true or false", str: "text"}.get(kind, "a section of keys")
        raise InputError(f"{key} must be {wanted}, not {value!r}")
    return value


def _number(kind: Any, value: Any, key: str) -> Any:
    # YAML reads 1e-3 as text.
    try:
        number = float(value) if isinstance(value, str | Real) and not isinstance(value, bool) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise InputError(f"{key} must be a {'whole ' * (kind is int)}number, not {value!r}")
    return kind(number)
