"""Five more kinds, stated as those of `kinds` are. Nothing in the solver was chosen on them, and nothing is to be."""

from math import inf, pi

from benchmarks.unseen.kinds import FREE, Statement, at, midpoint, squares


def satellite(m, draw):
    """A rigid body slews, in Rodrigues parameters, and keeps its telescope out of a cone round the sun."""
    inertia, cone = [draw(1, 3) for _ in range(3)], draw(0.1, 0.25)
    end = [draw(-0.2, 0.2), draw(-0.2, 0.2), draw(0.8, 1.3), 0, 0, 0]
    azimuth, height = draw(0.6, 0.9), draw(-0.15, 0.15)
    sun = [m.cos(azimuth) * m.cos(height), m.sin(azimuth) * m.cos(height), m.sin(height)]
    cycles = ((0, 1, 2), (1, 2, 0), (2, 0, 1))

    def rate(x, u):
        g, w = x[:3], x[3:]
        along = sum(a * b for a, b in zip(g, w, strict=True))
        turning = [(w[i] + g[j] * w[k] - g[k] * w[j] + g[i] * along) / 2 for i, j, k in cycles]
        return turning + [(u[i] + (inertia[j] - inertia[k]) * w[j] * w[k]) / inertia[i] for i, j, k in cycles]

    def glare(x, u):
        a, b, c = x[:3]
        sight = [1 + a * a - b * b - c * c, 2 * (a * b + c), 2 * (a * c - b)]
        return [sum(p * q for p, q in zip(sight, sun, strict=True)) / (1 + squares(x[:3])) - m.cos(cone)]

    step = midpoint(rate, lambda x: 0.2)
    return Statement(
        [0] * 6, end, 30, step, lambda x, u: 0.2 * squares(u), at(end), [(-1.5, 1.5)] * 3, below=glare
    )


def fishery(m, draw):
    """Prey and predators are fished to their balance, and neither may grow scarce."""
    growth, death, price = draw(0.7, 1.5), draw(0.5, 1.2), draw(0.05, 1)

    def rate(x, u):
        return [x[0] * (growth * (1 - x[1]) - 0.4 * u[0]), x[1] * (death * (x[0] - 1) - 0.2 * u[0])]

    return Statement(
        start=[draw(0.5, 0.9), draw(0.5, 0.9)],
        end=[1, 1],
        steps=60,
        step=midpoint(rate, lambda x: 0.2),
        cost=lambda x, u: 0.2 * (squares(at([1, 1])(x)) + price * u[0] ** 2),
        goal=at([1, 1]),
        controls=[(0, draw(1, 2))],
        states=[(0.3, inf)] * 2,
    )


def battery(m, draw):
    """A cell is charged in a free time, under limits on its voltage and its temperature. Heat ages it."""
    resistance, cooling, hottest, wear = draw(0.03, 0.1), draw(0.5, 2), draw(0.6, 1.5), draw(0.02, 0.3)
    start, full = [draw(0.05, 0.3), 0, 0], draw(0.75, 0.9)

    def rate(x, u):
        return [u[0], 4 * (0.04 * u[0] - x[1]), 8 * resistance * u[0] ** 2 - cooling * x[2]]

    def voltage(x, u):
        return [3.4 + 0.6 * x[0] + 0.1 * m.exp(12 * (x[0] - 1)) + x[1] + resistance * u[0] - 4.15]

    return Statement(
        start=start,
        end=[full, 0, 0],
        steps=40,
        step=midpoint(rate, lambda x: x[3] / 40),
        cost=lambda x, u: x[3] / 40 * (1 + wear * m.exp(2 * x[2])),
        goal=at([full]),
        controls=[(0, 6)],
        states=[FREE, FREE, (-inf, hottest)],
        parameters=[(0.05, 4)],
        below=voltage,
    )


def levitation(m, draw):
    """A magnet with a slow coil lifts a ball to a new gap, where it is unstable."""
    gap, coil, gravity, speed = draw(0.4, 0.8), draw(3, 8), draw(2, 6), draw(0.4, 1)
    start, end = [first := draw(1, 1.4), 0, first], [gap, 0, gap]

    def rate(x, u):
        return [
            x[1],
            gravity * (1 - (x[2] / x[0]) ** 2),
            coil * (u[0] - x[2]) + 0.3 * x[2] * x[1] / x[0] ** 2,
        ]

    return Statement(
        start=start,
        end=end,
        steps=50,
        step=midpoint(rate, lambda x: 0.06),
        cost=lambda x, u: 0.06 * (u[0] ** 2 + x[1] ** 2),
        goal=at(end),
        controls=[(-1, 3)],
        states=[(0.25, 2), (-speed, speed), (0, inf)],
    )


def lorry(m, draw):
    """A lorry with a trailer changes lane past a stopped car, within the grip of its tyres."""
    hitch, grip, car, lane = draw(1, 2), draw(0.8, 2), draw(5, 7), draw(-0.8, 0.8)
    side, speed = draw(-0.4, 0.4), draw(1.2, 2)
    end = [12, lane, 0, 0, speed]

    def rate(x, u):
        swing = x[4] * m.sin(x[2] - x[3]) / hitch
        return [x[4] * m.cos(x[2]), x[4] * m.sin(x[2]), x[4] * m.tan(u[1]), swing, u[0]]

    def below(x, u):
        bodies = [(x[0], x[1]), (x[0] - hitch * m.cos(x[3]), x[1] - hitch * m.sin(x[3]))]
        overlaps = [1 - ((a - car) / 1.5) ** 2 - ((b - side) / 0.8) ** 2 for a, b in bodies]
        return [*overlaps, u[0] ** 2 + (x[4] ** 2 * m.tan(u[1])) ** 2 - grip**2]

    return Statement(
        start=[0, 0, 0, 0, speed],
        end=end,
        steps=40,
        step=midpoint(rate, lambda x: x[5] / 40),
        cost=lambda x, u: x[5] / 40 * (0.3 + u[0] ** 2 + 3 * u[1] ** 2),
        goal=lambda x: [*at(end)(x)[:3], x[4] - speed],
        controls=[(-2, 1), (-pi / 5, pi / 5)],
        states=[FREE, (-2.5, 2.5), FREE, FREE, (0, 4)],
        parameters=[(2, 15)],
        below=below,
    )


HELD_OUT = {kind.__name__: kind for kind in (satellite, fishery, battery, levitation, lorry)}
