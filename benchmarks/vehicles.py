"""`Clear` in the plane: TPCAP's parking cases, a cart on Nav2's depot map, and worlds of growing size."""

import argparse
import json
import re
import warnings
from pathlib import Path

import jax.numpy as jnp
import matplotlib.path
import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.integrate import solve_ivp

import sbto_dist as sbto
from benchmarks.common import ROOT, ask, release, timed, use_one_core
from benchmarks.results import Results, add_options, missing

SAMPLES, INSTANT, QUERY_SEED, SEED = 8, 0.01, 2026, 11
RELEASE, BETWEEN = "4caabc9", (0, 3)
"""It is timed on case 1, with its constraint at the steps alone, and at the points that a `Clear` has."""
WHEELBASE, FRONT, BACK, WIDTH = 2.8, 0.96, 0.929, 1.942
CART = np.array([0.8, 0.5])
OBSTACLES, WARM_SOLVES = (100, 1000, 10_000), 7
ONE_SIZE = "import sys, json, benchmarks.vehicles as v; print(json.dumps(v.clutter(int(sys.argv[1]))))"


class Car:
    steps, rest = 60, [0, 0]
    limits = {  # noqa: RUF012
        "control_bounds": ([-1, -0.5], [1, 0.5]),
        "state_bounds": ([-np.inf] * 3 + [-2.5, -0.75], [np.inf] * 3 + [2.5, 0.75]),
    }

    @staticmethod
    def rate(x, u, xp):
        return xp.array(
            [x[3] * xp.cos(x[2]), x[3] * xp.sin(x[2]), x[3] * xp.tan(x[4]) / WHEELBASE, u[0], u[1]]
        )

    @staticmethod
    def body(x, xp):
        ahead = (WHEELBASE + FRONT - BACK) / 2 * xp.array([xp.cos(x[2]), xp.sin(x[2])])
        return sbto.TurnedBox(x[:2] + ahead, (WHEELBASE + FRONT + BACK, WIDTH), x[2])


class Cart:
    steps, rest, limits = 80, [], {"control_bounds": (-1, 1)}

    @staticmethod
    def rate(x, u, xp):
        return xp.array([u[0] * xp.cos(x[2]), u[0] * xp.sin(x[2]), u[1]])

    @staticmethod
    def body(x, xp):
        return sbto.TurnedBox(x[:2], CART, x[2])


def driven(vehicle, start, goal, outlines, seed=SEED):
    """The figures of one solve, from pose to pose among these polygons."""
    world = sbto.World(map(sbto.Polygon, outlines))
    world.broad_phase.obstacles()

    def miss(x):
        return jnp.concatenate([x[:2] - goal[:2], sbto.angle_difference(x[2:3], goal[2]), x[3:4]])

    problem = sbto.from_ode(
        lambda x, u, time: vehicle.rate(x, u, jnp),
        x0=[*start, *vehicle.rest],
        control_dim=2,
        steps=vehicle.steps,
        duration=(1, 100),
        terminal_cost=lambda x, duration: duration,
        constraints=[
            sbto.TerminalEquality(miss, "goal"),
            sbto.Clear(lambda x: vehicle.body(x, jnp), world),
        ],
        **vehicle.limits,
    )
    seconds, result = timed(solved, problem, seed)
    figures = {"obstacles": len(outlines), "seconds": seconds}
    return figures | (replayed(vehicle, result, goal, outlines) if result else {})


def solved(problem, seed):
    try:
        return sbto.solve(problem, samples=SAMPLES, seed=seed)
    except sbto.ProblemError:
        return None


def replayed(vehicle, result, goal, outlines):
    """By SciPy from the start, with the goal as the origin, and with Matplotlib's test for overlap."""
    x, times, clear = result.states[result.best, 0], result.times[result.best], True
    x, outlines = x - np.pad(goal[:2], (0, len(x) - 2)), [each - goal[:2] for each in outlines]
    paths = [matplotlib.path.Path(np.vstack([each, each[:1]])) for each in outlines]
    low, high = (np.array([end(each, axis=0) for each in outlines]) for end in (np.min, np.max))
    for u, *span in zip(result.controls[result.best], times[:-1], times[1:], strict=True):
        instants = np.linspace(*span, int((span[1] - span[0]) / INSTANT) + 2)
        way = solve_ivp(
            lambda _, x, u: vehicle.rate(x, u, np), span, x, t_eval=instants, args=(u,), rtol=1e-9, atol=1e-9
        )
        for x in way.y.T:
            edge = vehicle.body(x, np).outline()
            near = np.flatnonzero(np.all((low <= edge.max(axis=0)) & (high >= edge.min(axis=0)), axis=1))
            clear &= not any(matplotlib.path.Path(edge).intersects_path(paths[i]) for i in near)
    return {"duration": times[-1], "clear": clear, "miss": float(np.hypot(*x[:2]))}


def parking_case(path):
    """The start, the goal and the polygons."""
    numbers = np.loadtxt(path, delimiter=",")
    counts, corners = np.split(numbers[7:], [int(numbers[6])])
    return numbers[:3], numbers[3:6], np.split(corners.reshape(-1, 2), np.cumsum(counts[:-1]).astype(int))


def as_released(path, between):
    """With an empty cache, since there each case compiles."""
    case = dict(
        zip(
            ("start", "goal", "outlines"),
            (np.array(part).tolist() for part in parking_case(path)),
            strict=True,
        )
    )
    case |= {
        "ahead": (WHEELBASE + FRONT - BACK) / 2,
        "size": [WHEELBASE + FRONT + BACK, WIDTH],
        "wheelbase": WHEELBASE,
    }
    case |= {"steps": Car.steps, "limits": Car.limits, "samples": SAMPLES, "between": between}
    with release(RELEASE) as folder:
        script = ROOT / "benchmarks/released_parking.py"
        return ask(
            "-P", script, json.dumps(case), PYTHONPATH=str(folder), SBTO_CACHE_DIR=str(folder / "cache")
        )


def depot_queries(folder, count):
    """Poses in the largest region where the cart can turn on the spot, so that each can be reached from any other."""
    free, rng = (
        np.asarray(Image.open(folder / "maps/depot.pgm"))[::-1].T > 191,
        np.random.default_rng(QUERY_SEED),
    )
    roomy = 0.05 * (ndimage.distance_transform_edt(np.pad(free, 1))[1:-1, 1:-1] - 1) > np.hypot(*CART) / 2
    regions = ndimage.label(roomy)[0]
    places = 0.05 * (np.argwhere(regions == np.bincount(regions[roomy]).argmax()) + 0.5)
    return [np.column_stack([rng.choice(places, 2), rng.uniform(-np.pi, np.pi, 2)]) for _ in range(count)]


def clutter(count):
    """One way through posts, as the world grows round it at one density. The median of several warm solves."""
    rng, square = np.random.default_rng(0), np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    cells = np.argwhere(np.ones((120, 120))) - 59.5
    posts = (2.5 * (cells + rng.uniform(-0.15, 0.15, cells.shape)))[
        np.argsort(np.abs(cells).max(axis=1), kind="stable")
    ]
    query = Cart, np.array([-7.5, -5.0, 0.0]), np.zeros(3), posts[:count, None] + 0.3 * square
    solves = [driven(*query, SEED + turn) for turn in range(1 + WARM_SOLVES)][1:]
    figures = sorted(solves, key=lambda each: each["seconds"])[WARM_SOLVES // 2]
    # The peak that `getrusage` gives would be the parent's, if that is higher.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return figures | {"megabytes": int(peak[1]) / 1e3}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with parking/Case*.csv and maps/depot.yaml")
    parser.add_argument(
        "--parts", nargs="+", default=["parking", "depot", "clutter"], choices=["parking", "depot", "clutter"]
    )
    parser.add_argument("--queries", type=int, default=100, help="the first so many, on the depot")
    parser.add_argument("--core", type=int, help="by default the last")
    add_options(parser)
    arguments = parser.parse_args()
    use_one_core(arguments.core)
    warnings.simplefilter("ignore")
    if "parking" in arguments.parts:
        cases, results = (
            sorted(int(path.stem[4:]) for path in arguments.folder.glob("parking/Case*.csv")),
            Results("parking", arguments.results),
        )
        for key in missing(results, arguments.again, [{"case": case} for case in cases]):
            results.add(
                **key, **driven(Car, *parking_case(arguments.folder / f"parking/Case{key['case']}.csv"))
            )
        results = Results("released_parking", arguments.results)
        for key in missing(results, arguments.again, [{"between": between} for between in BETWEEN]):
            results.add(**key, **as_released(arguments.folder / "parking/Case1.csv", **key))
    if "depot" in arguments.parts:
        boxes, results = (
            sbto.World.from_map(arguments.folder / "maps/depot.yaml", close_unknown=False).solids,
            Results("depot", arguments.results),
        )
        outlines = [
            sbto.TurnedBox((box.low + box.high) / 2, box.high - box.low, 0).outline()[:4] for box in boxes
        ]
        queries = depot_queries(arguments.folder, arguments.queries)
        for key in missing(results, arguments.again, [{"query": number} for number in range(len(queries))]):
            results.add(**key, **driven(Cart, *queries[key["query"]], outlines))
    if "clutter" in arguments.parts:
        results = Results("clutter", arguments.results)
        # So that no size pays for compiling, in memory either.
        clutter(OBSTACLES[0])
        for key in missing(results, arguments.again, [{"obstacles": count} for count in OBSTACLES]):
            results.add(**ask("-c", ONE_SIZE, key["obstacles"]))


if __name__ == "__main__":
    main()
