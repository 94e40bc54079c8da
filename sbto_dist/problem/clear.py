"""`Clear`, and the inequality that a problem makes of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import checks
from sbto_dist.collision.bodies import Body, Gap
from sbto_dist.collision.broad_phase import Search
from sbto_dist.collision.world import World
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.kernel import SLOTS
from sbto_dist.problem.composite import Composite, Part, composite_of
from sbto_dist.problem.constraints import Throughout

MOST_BETWEEN_STEPS = 15


@runtime_checkable
class Figure(Protocol):
    """What is kept clear: a `Body`, or an arm. It is hashable, and `Body` says what each of these is."""

    @property
    def search(self) -> Search: ...

    @property
    def witnesses(self) -> tuple[int, int, int]: ...

    def rows(self, nearest: Any, margin: Any, numbers: Array, t: Array, horizon: int) -> Array: ...

    def gap(self, nearest: Any, margin: Any, numbers: Array, t: Array, horizon: int) -> Gap: ...

    def pair(self, part: int, obstacle: int, name_of: Callable[[int], str]) -> str: ...


@dataclass(frozen=True, eq=False)
class Clear:
    """A constraint: the body stays `margin` from all of the world at every instant, between the steps too.

    Attributes:
        body: `x -> a solid or a list of them`, of the kinds that a `World` takes. A `Cylinder` counts as a capsule.
        between: The points within a step at which the solver looks. It keeps room for the motion from one to the next,
            so with more of them a fast body may pass closer.
    """

    body: Callable[[Array], Any]
    world: World
    margin: float = 0.0
    name: str | None = None
    between: int = 3

    def __post_init__(self) -> None:
        if not callable(self.body):
            raise ProblemError(
                f"a Clear's body must be a function of the state, not a {type(self.body).__name__}"
            )
        if not isinstance(self.world, World):
            raise ProblemError(f"a Clear's world must be a World, not a {type(self.world).__name__}")
        object.__setattr__(self, "between", checks.whole("between", self.between, 1, MOST_BETWEEN_STEPS))
        if not checks.query_is_traced():
            if (margin := checks.numbers("margin", self.margin)).ndim or margin < 0:
                raise ProblemError(f"a Clear's margin must be a number of 0 or more, not {self.margin!r}")
            object.__setattr__(self, "margin", float(margin))


class Watch(NamedTuple):
    """The settings of a `Clear`'s functions."""

    figure: Figure
    world: World
    slot: int
    margin: Any
    shares: tuple[float, ...]
    """Of a step, at each of its points."""
    horizon: int

    def rows(self, numbers: Callable[[Array], Array], points: Callable[[], Array], t: Array) -> Array:
        """`points` gives the states of a step. The checkpoint hides kinks, which the solver would round."""
        nearest = self.world.broad_phase.bound(self.slot, self.figure.search)

        def rows() -> Array:
            placed = jax.vmap(numbers)(points())
            return self.figure.rows(nearest, self.margin, placed, t, self.horizon)

        return jax.checkpoint(rows, prevent_cse=False)()


@dataclass(frozen=True, eq=False)
class Clearing(Throughout):
    """Its rows are of the nearest few pairs. Its probe gives the `Gap` from all of the world, in one vector."""

    watch: Watch = field(kw_only=True)


def with_rows(
    constraints: Sequence[Any], dynamics: Any, x: Any, controls: int, horizon: int
) -> tuple[Any, ...]:
    """Each `Clear` as a `Clearing`, for dynamics that go straight from a state to the next. `x` is a likely one."""
    taken = [each.watch.slot for each in constraints if isinstance(each, Clearing)]
    free = free_slots(constraints)
    bound = {
        (each.watch.slot, each.watch.figure, each.watch.world)
        for each in constraints
        if isinstance(each, Clearing)
    }
    if len({*taken}) < len(bound):
        raise ProblemError(
            "the constraints of two problems that each have a Clear cannot be joined: give new Clears"
        )
    if sum(isinstance(each, Clear) for each in constraints) > len(free):
        raise ProblemError(f"a problem may have {len(SLOTS)} Clears. One body can be a list of solids")
    arguments = tuple(
        jax.ShapeDtypeStruct(*each) for each in ((x.shape, float), ((controls,), float), ((), np.int64))
    )

    def rows_of(clear: Clear) -> Clearing:
        name = clear.name or "Clear"
        figure, numbers = _figure(clear, f"the body of constraint '{name}'", x)
        shares = tuple(np.linspace(0, 1, clear.between + 2).tolist())
        watch = Watch(figure, clear.world, free.pop(0), clear.margin, shares, horizon)
        body = numbers._replace(arguments=arguments[:1])
        rows = Composite(_straight, watch, (Part("dynamics", dynamics, arguments), body))
        return Clearing(
            rows,
            name=name,
            restated=clear,
            slots=(watch.slot,),
            watch=watch,
            probe=Composite(_probe, (watch, len(x)), (body,)),
        )

    return tuple(rows_of(each) if isinstance(each, Clear) else each for each in constraints)


def free_slots(constraints: Sequence[Any]) -> list[int]:
    taken = {slot for each in constraints if isinstance(each, Throughout) for slot in each.slots}
    return sorted({*range(len(SLOTS))} - taken)


def at_more_points(clearing: Clearing) -> Clearing:
    """Its rows at as many points as a step may have, for a motion that has slipped between its own."""
    made, watch = composite_of(clearing.fn), clearing.watch
    assert made is not None
    closer = watch._replace(shares=tuple(np.linspace(0, 1, MOST_BETWEEN_STEPS + 2).tolist()))
    settings = closer if isinstance(made.settings, Watch) else (made.settings[0], closer)  # type: ignore[index]
    return replace(
        clearing, fn=replace(made, settings=settings), watch=closer, name=f"{clearing.name}, closely"
    )


def _figure(clear: Clear, label: str, x: Any) -> tuple[Figure, Part]:
    if isinstance(clear.body, Figure):
        return clear.body, Part(label, clear.body, ())
    if clear.world.planning_scene:
        clear.world.planning_scene.warn_of_the_robot("only an Arm has links and a base")
    try:
        # Where the state is traced, any other shows as well which of a polygon's corners stand in.
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            figure = Body.of(
                clear.body(jnp.zeros(x.shape) if isinstance(x, jax.core.Tracer) else jnp.asarray(x))
            )
    except Exception as error:
        cause = (
            error if isinstance(error, ProblemError) else f"it failed with {type(error).__name__}: {error}"
        )
        raise ProblemError(f"{label}: {cause}") from error
    if clear.world.broad_phase.dimension not in (None, figure.dimension):
        raise ProblemError(
            f"{label} is in {figure.dimension}D, but its World is in {clear.world.broad_phase.dimension}D"
        )
    return figure, Part(label, partial(figure.numbers, clear.body), ())


def on_the_line(dynamics: Any, shares: Any, x: Array, u: Array, t: Array) -> Array:
    """The points at these shares of the way from x to the next state."""
    following = dynamics(x, u, t)
    return x + np.array(shares)[:, None] * jnp.pad(
        following - x[: len(following)], (0, len(x) - len(following))
    )


def _straight(watch: Watch, dynamics: Any, numbers: Any, x: Array, u: Array, t: Array) -> Array:
    return watch.rows(numbers, partial(on_the_line, dynamics, watch.shares, x, u, t), t)


def _probe(settings: tuple[Watch, int], numbers: Any, x: Array, _: Array, t: Array) -> Array:
    watch, size = settings
    nearest = watch.world.broad_phase.bound(watch.slot, watch.figure.search)
    gap = watch.figure.gap(nearest, watch.margin, numbers(x[:size]), t, watch.horizon)
    return jnp.concatenate([jnp.ravel(part) for part in gap])
