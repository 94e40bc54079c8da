"""An arm's motions for MoveIt's requests: which files go together, a worker's part, and the tables."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.requests import Errands
from sbto_dist.errors import InputError, NoStart, RunError
from sbto_dist.journal import Finished, key_of
from sbto_dist.physics.models import model_digest
from sbto_dist.plan.site import Site
from sbto_dist.runs.trajectories import table, trajectory

SUMMARY = "motions.csv"
SHARED = "put the robot, the scenes and the requests on storage that every node mounts"


class Booking(NamedTuple):
    scene: Path
    request: Path
    key: str
    """Of the two files, as they were found."""


@dataclass(frozen=True)
class Dispatcher:
    """A workspace that plans a request. Each process reads the files for itself."""

    files: tuple[Path, Path | None, Path | None]
    """The robot, its SRDF and its limits."""
    options: dict[str, Any]
    """Those of `Arm`."""
    asked: dict[str, Any]
    """Those of `Arm.plan`."""
    period: float
    suffix: str

    def described(self) -> Callable[[Site], "Dispatcher"]:
        return partial(_dispatcher, self.files, self.options, self.asked, self.period, self.suffix)

    @cached_property
    def errands(self) -> Errands:
        return Errands(ArmDescription(*self.files), **self.options)

    @cached_property
    def key(self) -> str:
        model = model_digest(self.errands.description.model)
        return key_of(
            model,
            _key(*filter(None, self.files)),
            repr(self.options),
            repr(self.asked),
            self.period,
            self.suffix,
        )

    def plan(self, key: str, booking: Booking) -> Finished:
        """Its "outcome" is "planned", "bad input" or "not found". `key` is that of the driver's dispatcher."""
        try:
            same = key == self.key and booking.key == _key(booking.scene, booking.request)
        except InputError:
            same = False
        if not same:
            raise RunError(
                f"{booking.request} or its robot or scene has changed, or a node sees others: {SHARED}"
            )
        found: dict[str, Any] = {"outcome": "planned", "error": "", "duration": np.nan, "text": b""}
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", UserWarning)
            try:
                errand = self.errands.read(booking.scene, booking.request)
                result = errand.plan(**self.asked)
                text = trajectory(self.suffix, errand.arm.joints, result, self.period)
                found |= {"duration": result.times[result.best, -1], "text": text}
            except InputError as error:
                found |= {
                    "outcome": "not found" if isinstance(error, NoStart) else "bad input",
                    "error": str(error),
                }
        found["warnings"] = np.array([*dict.fromkeys(str(each.message) for each in heard)], str)
        return {name: np.asarray(value) for name, value in found.items()}


def bookings_in(requests: Path, scenes: Path, suffix: str = ".csv") -> list[Booking]:
    """For the YAML files of a folder, by their names and the numbers in those.

    `scenes` is one file for all, or a folder that has each request's name with "scene" in place of "request".
    """

    def scene_of(request: Path) -> Path:
        return scenes / request.name.replace("request", "scene") if scenes.is_dir() else scenes

    def order(path: Path) -> list[Any]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split("([0-9]+)", path.name))]

    found = [path for path in requests.iterdir() if path.suffix.lower() in (".yaml", ".yml")]
    found = sorted(sorted(path for path in found if not path.name.startswith(".")), key=order)
    taken = {scene_of(path).resolve() for path in found if scene_of(path).resolve() != path.resolve()}
    found = [path for path in found if path.resolve() not in taken | {scenes.resolve()}]
    if not found:
        raise InputError(f"{requests} holds no request, as a .yaml or .yml file")
    names = {SUMMARY: "the table of all the motions"}
    for path in found:
        if (other := names.setdefault(table_name(path, suffix).casefold(), str(path))) != str(path):
            raise InputError(
                f"{path} and {other} would both be written to {table_name(path, suffix)}; rename one"
            )
    return [Booking(scene_of(path), path, _key(scene_of(path), path)) for path in found]


def table_name(request: Path, suffix: str) -> str:
    return request.stem + suffix


def summary(bookings: Sequence[Booking], pieces: Sequence[Finished], suffix: str) -> bytes:
    lines: list[list[Any]] = [["request", "scene", "outcome", "duration", "motion", "error"]]
    for (scene, request, _), piece in zip(bookings, pieces, strict=True):
        motion = (
            ["", ""] if piece["error"].item() else [piece["duration"].item(), table_name(request, suffix)]
        )
        lines.append([request.name, scene.name, piece["outcome"].item(), *motion, piece["error"].item()])
    return table(lines)


def _key(*paths: Path) -> str:
    """A file that cannot be read is named by whatever reads it."""

    def content(path: Path) -> bytes:
        try:
            return path.read_bytes()
        except OSError:
            return b""

    return key_of([(str(path), content(path)) for path in paths])


def _dispatcher(*fields: Any) -> Dispatcher:
    """The last is the site, of which it needs nothing."""
    return Dispatcher(*fields[:-1])
