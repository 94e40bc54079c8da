"""Ten kinds of smooth problem, in units that make their numbers about one.

Each is a function of `m`, which is `jax.numpy`, `casadi` or `numpy`, and of `draw(low, high)`, which gives a random
number. Vectors are lists of scalars. As in a `Problem`, x is the state followed by the parameters.
"""

from collections.abc import Callable, Sequence
from math import inf, pi
from typing import Any, NamedTuple


class Statement(NamedTuple):
    start: Sequence[Any]
    end: Sequence[Any]
    """Where the straight line ends. Only IPOPT is told."""
    steps: int
    step: Callable[..., Any]
    """`(x, u) -> next state`."""
    cost: Callable[..., Any]
    """`(x, u) -> scalar`, at each step. It is never negative, so that a share of the optimum has a meaning."""
    goal: Callable[..., Any]
    """`x -> rows` that are zero at the end."""
    controls: Sequence[tuple[Any, Any]]
    """The bounds of each."""
    states: Sequence[tuple[Any, Any]] = ()
    parameters: Sequence[tuple[Any, Any]] = ()
    below: Callable[..., Any] | None = None
    """`(x, u) -> rows` that are at most zero at each step."""
    on: Callable[..., Any] | None = None
    """`(x, u) -> rows` that are zero at each step but the first."""


FREE = (-inf, inf)


def midpoint(rate, length):
    """The explicit midpoint rule, for steps of `length(x)`."""

    def step(x, u):
        h, first = length(x), rate(x, u)
        half = [a + h / 2 * b for a, b in zip(x, first, strict=False)] + list(x[len(first) :])
        return [a + h * b for a, b in zip(x, rate(half, u), strict=False)]

    return step


def squares(values):
    return sum(value**2 for value in values)


def at(end):
    return lambda x: [a - b for a, b in zip(x, end, strict=False)]


def corridor(m, draw):
    """A point mass passes four necks. Each row matters on a short part of the path, and is all but flat elsewhere."""
    necks = [(1.8 * i + draw(-0.3, 0.3), draw(-1, 1), draw(0.2, 0.5), draw(0.1, 0.3)) for i in (1, 2, 3, 4)]
    end, h, speed = [9, draw(-1, 1), 0, 0], draw(0.18, 0.25), draw(1.6, 2.5)
    return Statement(
        start=[0, draw(-1, 1), 0, 0],
        end=end,
        steps=40,
        step=midpoint(lambda x, u: [x[2], x[3], u[0], u[1]], lambda x: h),
        cost=lambda x, u: h * squares(u),
        goal=at(end),
        controls=[FREE] * 2,
        states=[(-1, 12), (-3, 3), (-speed, speed), FREE],
        below=lambda x, u: [(x[1] - b) ** 2 * m.exp(-(((x[0] - a) / w) ** 2)) - r**2 for a, b, w, r in necks],
    )


def boat(m, draw):
    """It crosses a current to a circle, past a square rock whose row is of the sixth power, and two Gaussian shoals."""
    rock, size, current = (draw(3.5, 4.5), draw(-0.6, 0.6)), draw(0.5, 0.9), draw(-0.5, 0.5)
    shoals = [(a + draw(-0.3, 0.3), draw(-1, 1), draw(0.3, 0.6)) for a in (2, 6)]
    harbour, drag = draw(-1, 1), draw(0.3, 1)

    def rate(x, u):
        drift = current * m.sin(pi * x[0] / 8)
        return [x[3] * m.cos(x[2]), x[3] * m.sin(x[2]) + drift, u[1], u[0] - drag * x[3]]

    def below(x, u):
        depths = [m.exp(-squares([x[0] - a, x[1] - b]) / w**2) - 0.3 for a, b, w in shoals]
        return [1 - ((x[0] - rock[0]) / size) ** 6 - ((x[1] - rock[1]) / size) ** 6, *depths]

    return Statement(
        start=[0, 0, draw(-0.7, 0.7), 0.5],
        end=[8, harbour, 0, 0.5],
        steps=40,
        step=midpoint(rate, lambda x: 0.2),
        cost=lambda x, u: 0.2 * squares(u),
        goal=lambda x: [squares([x[0] - 8.5, x[1] - harbour]) - 0.25, x[3] - 0.5],
        controls=[(0, 3), (-1.5, 1.5)],
        below=below,
    )


def reactor(m, draw):
    """A stirred tank is cooled to a steady state that is unstable. Its release of heat, an exponential, has a cap."""
    activation, heat, share = draw(15, 25), draw(5, 9), draw(0.4, 0.6)
    end, weight, cap = [share, draw(2, 3)], draw(0.01, 0.3), draw(1.3, 2.5)

    def arrhenius(temperature):
        return m.exp(temperature / (1 + temperature / activation))

    def reaction(x):
        return share * (1 - x[0]) / (1 - share) * arrhenius(x[1]) / arrhenius(end[1])

    return Statement(
        start=[draw(0.05, 0.3), draw(0.3, 1.5)],
        end=end,
        steps=60,
        step=midpoint(lambda x, u: [reaction(x) - x[0], heat * reaction(x) - x[1] - u[0]], lambda x: 0.08),
        cost=lambda x, u: 0.08 * (squares(at(end)(x)) + weight * u[0] ** 2),
        goal=at(end),
        controls=[(-3, 6)],
        states=[(0, 1), FREE],
        below=lambda x, u: [reaction(x) - cap * share],
    )


def welder(m, draw):
    """The tip of an arm with three joints follows a wavy seam to its end, where the last link has a given direction."""
    links, angles = [draw(0.8, 1.2) for _ in range(3)], [draw(0.8, 1.2), draw(-1.3, -0.9), draw(-1.3, -0.9)]
    height, waves, travel, tilt = draw(0.03, 0.2), draw(2, 6), draw(0.6, 1.3), draw(-0.5, 0.2)

    def tip(x):
        turned = [x[0], x[0] + x[1], x[0] + x[1] + x[2]]
        return [sum(r * f(a) for r, a in zip(links, turned, strict=True)) for f in (m.cos, m.sin)]

    def seam(x, u=None):
        along, across = at(tip(angles))(tip(x))
        return [across - height * m.sin(waves * along)]

    return Statement(
        start=[*angles, 0, 0, 0],
        end=[*angles, 0, 0, 0],
        steps=30,
        step=midpoint(lambda x, u: [*x[3:], *u], lambda x: 0.1),
        cost=lambda x, u: 0.1 * squares(u),
        goal=lambda x: [*seam(x), tip(x)[0] - tip(angles)[0] + travel, sum(at(angles)(x)) - tilt, *x[3:]],
        controls=[FREE] * 3,
        on=seam,
    )


def orbit(m, draw):
    """A weak engine raises a circular orbit, in a free time. The goal is any point of the higher one."""
    radius, thrust, weight = draw(1.2, 1.8), draw(0.08, 0.2), draw(1, 30)

    def rate(x, u):
        pull = squares(x[:2]) ** -1.5
        return [x[2], x[3], u[0] - pull * x[0], u[1] - pull * x[1]]

    def goal(x):
        momentum = x[0] * x[3] - x[1] * x[2]
        return [squares(x[:2]) - radius**2, x[0] * x[2] + x[1] * x[3], momentum - radius**0.5]

    return Statement(
        start=[1, 0, draw(-0.05, 0.05), 1],
        end=[0, radius, -(radius**-0.5), 0],
        steps=50,
        step=midpoint(rate, lambda x: x[4] / 50),
        cost=lambda x, u: x[4] / 50 * (1 + weight * squares(u)),
        goal=goal,
        controls=[FREE] * 2,
        parameters=[(1, 8)],
        below=lambda x, u: [squares(u) - thrust**2],
    )


def network(m, draw):
    """Two inputs bring four coupled cells to rest. Left alone, each would grow tenfold to a thousandfold."""
    growth, weights = (
        [draw(0.6, 1.7) for _ in range(4)],
        [[draw(-1.5, 1.5) for _ in range(4)] for _ in range(4)],
    )
    inputs = [(draw(-1, 1), draw(-1, 1)) for _ in range(4)]

    def rate(x, u):
        felt = [sum(w * m.tanh(cell) for w, cell in zip(row, x, strict=True)) for row in weights]
        return [
            g * c + f + a * u[0] + b * u[1] for g, c, f, (a, b) in zip(growth, x, felt, inputs, strict=True)
        ]

    return Statement(
        start=[draw(-1, 1) for _ in range(4)],
        end=[0] * 4,
        steps=40,
        step=midpoint(rate, lambda x: 0.1),
        cost=lambda x, u: 0.1 * (squares(x) + squares(u)),
        goal=at([0] * 4),
        controls=[FREE] * 2,
    )


def crane(m, draw):
    """It hoists a swinging load over a narrow stack, in a free time."""
    far, place, height, width = draw(3, 6), draw(0.35, 0.65), draw(0.5, 1.3), draw(0.25, 0.7)
    end, weight = [far, 2, 0, 0, 0, 0], draw(0.05, 1)

    def rate(x, u):
        return [*x[3:6], *u, -(9.81 * m.sin(x[2]) + u[0] * m.cos(x[2]) + 2 * x[4] * x[5]) / x[1]]

    def below(x, u):
        stack = height * m.exp(-(((x[0] + x[1] * m.sin(x[2]) - place * far) / width) ** 2))
        return [stack + x[1] * m.cos(x[2]) - 2.1]

    return Statement(
        start=[0, 2, draw(-0.1, 0.1), 0, 0, 0],
        end=end,
        steps=50,
        step=midpoint(rate, lambda x: x[6] / 50),
        cost=lambda x, u: x[6] / 50 * (1 + weight * squares(u)),
        goal=at(end),
        controls=[(-2, 2), (-1.5, 1.5)],
        states=[FREE, (0.5, 2.5), *[FREE] * 4],
        parameters=[(2, 10)],
        below=below,
    )


def epidemic(m, draw):
    """Infections grow a thousandfold, and must stay within a capacity that is chosen, and paid for, with the plan."""
    spread, price, left = draw(2, 4), draw(3, 30), draw(0.35, 0.5)

    def rate(x, u):
        new = spread * (1 - u[0]) * x[0] * x[1]
        return [-new, new - x[1]]

    return Statement(
        start=[1, (first := 10 ** draw(-5, -3))],
        end=[left, first],
        steps=60,
        step=midpoint(rate, lambda x: 0.3),
        cost=lambda x, u: 0.3 * u[0] ** 2 + price * x[2] / 60,
        goal=lambda x: [x[0] - left],
        controls=[(0, 0.8)],
        states=[(0, inf)] * 2,
        parameters=[(0.005, 0.3)],
        below=lambda x, u: [x[1] / x[2] - 1],
    )


def train(m, draw):
    """It crosses a hill and two slow zones with sharp edges, with limited power and in a free time."""
    zones = [(a + draw(-0.7, 0.7), draw(0.3, 0.8), draw(0.4, 0.9)) for a in (3, 7)]
    edge, hill, power, weight = draw(4, 12), draw(-0.3, 0.3), draw(0.6, 1.5), draw(0.3, 3)

    def below(x, u):
        inside = [(m.tanh(edge * (x[0] - a + w)) - m.tanh(edge * (x[0] - a - w))) / 2 for a, w, _ in zones]
        limits = [share * x[1] - limit for share, (*_, limit) in zip(inside, zones, strict=True)]
        return [u[0] * x[1] - power, *limits]

    return Statement(
        start=[0, draw(0, 0.5)],
        end=[10, 0],
        steps=60,
        step=midpoint(lambda x, u: [x[1], u[0] - 0.05 * x[1] ** 2 - hill * m.sin(x[0])], lambda x: x[2] / 60),
        cost=lambda x, u: x[2] / 60 * (1 + weight * u[0] ** 2),
        goal=at([10, 0]),
        controls=[(-1, 1)],
        states=[FREE, (0, 2.5)],
        parameters=[(5, 30)],
        below=below,
    )


def aircraft(m, draw):
    """It flies a set distance low over two ridges, under a cap on its load. Its wing's size is chosen with the plan."""
    ridges = [(a + draw(-0.5, 0.5), draw(0.5, 1.2), draw(0.5, 1)) for a in (3, 7)]
    load, low, lag = draw(1.5, 2.5), draw(0.2, 2), draw(0.03, 0.1)

    def rate(x, u):
        pressure = x[4] * x[2] ** 2
        along = u[1] - pressure * (0.03 + lag * u[0] ** 2) - m.sin(x[3])
        return [x[2] * m.cos(x[3]), x[2] * m.sin(x[3]), along, (pressure * u[0] - m.cos(x[3])) / x[2]]

    def below(x, u):
        ground = sum(height / (1 + ((x[0] - a) / w) ** 4) for a, height, w in ridges)
        return [m.exp(4 * (ground - x[1])) - 1, (x[4] * x[2] ** 2 * u[0]) ** 2 - load**2]

    return Statement(
        start=[0, 0.3, (speed := draw(1.2, 1.8)), 0],
        end=[10, 0.3, speed, 0],
        steps=50,
        step=midpoint(rate, lambda x: x[5] / 50),
        cost=lambda x, u: x[5] / 50 * (u[1] ** 2 + low * x[1] ** 2 + 0.05 * u[0] ** 2),
        goal=lambda x: [x[0] - 10, x[1] + x[2] ** 2 / 2 - 1.2, x[3]],
        controls=[(-0.5, 1.5), (0, 1)],
        states=[FREE, FREE, (0.4, inf), FREE],
        parameters=[(0.3, 3), (4, 14)],
        below=below,
    )


KINDS = {
    kind.__name__: kind
    for kind in (corridor, boat, reactor, welder, orbit, network, crane, epidemic, train, aircraft)
}
