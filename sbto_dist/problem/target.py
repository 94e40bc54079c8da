"""Any energy, in flat space or on the zero set of a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from sbto_dist import checks
from sbto_dist.errors import ProblemError


@dataclass(frozen=True, eq=False)
class Target:
    """The law exp(-energy(x)) against the volume of the set where constraint(x) = 0.

    Attributes:
        energy: `x -> scalar`, a JAX function of one point.
        constraint: `x -> scalar or vector`. None: all of Euclidean space.
        start: A point on or near the set, (d,). The source is spread around it.
    """

    energy: Callable[..., Any]
    constraint: Callable[..., Any] | None = None
    start: Any = None
    relaxed: ClassVar[None] = None
    """Unlike a `Problem`, it has no smooth stand-ins."""

    def __post_init__(self) -> None:
        if self.start is None:
            raise ProblemError("start is missing: a Target needs a point to start from")
        object.__setattr__(self, "start", checks.vector("start", self.start))
