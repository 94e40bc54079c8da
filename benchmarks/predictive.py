"""Predictive control in closed loop, on one core: a step from C against one of fatrop, warm and compiled."""

import argparse
import os
import tempfile
import warnings
from contextlib import chdir
from typing import NamedTuple

import casadi as ca
import jax.numpy as jnp
import numpy as np

import sbto_dist as sbto
from benchmarks.common import use_one_core
from benchmarks.peers.transcription import stage_functions
from benchmarks.results import Results, add_options, missing
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.solver.options import SHIFTED
from sbto_dist.transcription.model import build_model
from tests.embedded.from_c import Replanner
from tests.plants import cart_pole_rate

EPISODES, TUNING_SEED = 4, 100
BARRIERS = 1e-2, 1e-3, 1e-4, 1e-5
"""fatrop's first, and how far inside its bounds a start is put. The quickest on another seed is used."""


def cart_pole():
    """It swings up and balances, on a rail."""

    def cost(x, u, time):
        return 2 * x[0] ** 2 + 10 * (x[1] - np.pi) ** 2 + 0.1 * x[2:] @ x[2:] + 0.02 * u @ u

    rail = np.array([1.0, np.inf, np.inf, np.inf])
    own = {"x0": np.zeros(4), "control_dim": 1, "steps": 40, "duration": 1.6, "control_bounds": (-15, 15)}
    return lambda x, u, time: cart_pole_rate(x, u), cost, own | {"state_bounds": (-rail, rail)}


def chain():
    """Wirsching, Bock and Diehl (2006): three balls on springs, whose free end is moved, beside a wall."""
    end = np.array([0.8, 0, 0])

    def rate(x, u, time):
        links = jnp.diff(jnp.vstack([np.zeros(3), x[:12].reshape(4, 3)]), axis=0)
        pulls = (1 - 0.033 / jnp.sqrt(jnp.sum(links**2, axis=1, keepdims=True))) * links
        return jnp.concatenate(
            [x[12:], u, (jnp.diff(pulls, axis=0) / 0.033 - np.array([0, 0, 9.81])).ravel()]
        )

    def cost(x, u, time):
        return 25 * jnp.sum((x[9:12] - end) ** 2) + x[12:] @ x[12:] + 0.1 * u @ u

    hanging = np.linspace(0, end + np.array([-0.3, 0.4, 0.2]), 5)[1:] - np.outer(
        [0.55, 0.75, 0.55, 0], [0, 0, 1]
    )
    wall = np.where(np.isin(np.arange(21), [1, 4, 7, 10]), -0.05, -np.inf)
    own = {"x0": np.append(hanging, np.zeros(9)), "control_dim": 3, "steps": 30, "duration": 3.0}
    return rate, cost, own | {"control_bounds": (-1, 1), "state_bounds": (wall, np.inf)}


def racing_car():
    """A small car along a winding track, after Kloeser and others (2020): its distance, offset, heading, speed,
    throttle and steering. It is to make progress, within the track and its grip."""

    def push(x):
        return ((0.28 - 0.05 * x[3]) * x[4] - 0.006 * x[3] ** 2 - 0.011 * jnp.tanh(5 * x[3])) / 0.043

    def along(x):
        bend = 0.7 + 1.6 * jnp.sin(1.4 * x[0]) + 0.9 * jnp.sin(2.8 * x[0] + 1)
        return x[3] * jnp.cos(x[2] + 0.5 * x[5]) / (1 - bend * x[1]), bend

    def rate(x, u, time):
        speed, bend = along(x)
        turning = 15.5 * x[3] * x[5] - bend * speed
        return jnp.array(
            [speed, x[3] * jnp.sin(x[2] + 0.5 * x[5]), turning, push(x) * jnp.cos(0.5 * x[5]), *u]
        )

    def cost(x, u, time):
        return (along(x)[0] - 2.5) ** 2 + x[1] ** 2 + 0.001 * u[0] ** 2 + 0.01 * u[1] ** 2

    def grip(x, u, time):
        return np.array([1, -1]) * (15.5 * x[3] ** 2 * x[5] + push(x) * jnp.sin(0.5 * x[5])) - 4

    room, rates = np.array([np.inf, 0.12, np.inf, np.inf, 1, 0.4]), np.array([10, 2])
    own = {
        "x0": [0, 0, 0, 0.5, 0, 0],
        "control_dim": 2,
        "steps": 40,
        "duration": 1.0,
        "control_bounds": (-rates, rates),
    }
    return (
        rate,
        cost,
        own | {"state_bounds": (-room, room), "constraints": [sbto.Inequality(grip, name="grip")]},
    )


class Setting(NamedTuple):
    parts: object
    steps: int
    noise: object

    def loop(self):
        """One step of RK4 is the model, and the plant is the true ODE."""
        rate, cost, own = self.parts()
        return sbto.Loop(sbto.from_ode(rate, running_cost=cost, **own), endless=True, noise=self.noise)

    def problem(self, **changes):
        rate, cost, own = self.parts()
        return sbto.from_ode(rate, running_cost=cost, method="rk4", substeps=1, **own | changes)


SETTINGS = {
    "cart-pole": Setting(cart_pole, 150, [0.002, 0.005, 0.02, 0.05]),
    "chain": Setting(chain, 100, 0.002),
    "racing car": Setting(racing_car, 250, [0.001, 0.001, 0.003, 0.005, 0.002, 0.001]),
}


@in_float64
def staged_program(setting):
    """With one function for a step, so that its C is small. The start's own constraints are left out, as noise breaks
    them and fatrop would fail."""
    problem, model = setting.problem(), build_model(setting.problem(state_bounds=None))
    (step, _, end), horizon = stage_functions(model), model.horizon
    states, controls = (
        [ca.MX.sym("w", size) for _ in range(count)]
        for size, count in ((model.state_dim, horizon + 1), (model.control_dim, horizon))
    )
    start, cost, rows, counts = ca.MX.sym("start", model.state_dim), 0, [], []
    for t, (x, u, following) in enumerate(zip(states, controls, states[1:], strict=False)):
        reached, running, *own = step(x, u, t)
        own = [(each, -np.inf) for each in own] if t else [(x - start, 0.0)]
        rows, cost = [*rows, (following - reached, 0.0), *own], cost + running
        counts.append(sum(each.numel() for each, _ in own))
    last, *own = end.call([states[-1]])
    rows += [(each, -np.inf) for each in own]
    variables = ca.vertcat(
        *(each for pair in zip(states, controls, strict=False) for each in pair), states[-1]
    )
    bounds = np.tile(np.hstack([problem.state_bounds, problem.control_bounds]), horizon + 1)[
        :, : variables.numel()
    ]
    bounds[:, : model.state_dim] = [[-np.inf], [np.inf]]
    lowest = np.concatenate([np.full(each.numel(), low) for each, low in rows])
    stages = {
        "N": horizon,
        "nx": [model.state_dim] * (horizon + 1),
        "nu": [model.control_dim] * horizon + [0],
    }
    stages |= {"ng": [*counts, sum(each.numel() for each in own)], "equality": (lowest == 0).tolist()}
    functions = {"x": variables, "f": cost + last, "g": ca.vertcat(*(each for each, _ in rows)), "p": start}
    return functions, stages, {"lbx": bounds[0], "ubx": bounds[1], "lbg": lowest, "ubg": 0}


def compiled_library(functions, stages, folder):
    with chdir(folder):
        ca.nlpsol(
            "plain", "fatrop", functions, stages | {"structure_detection": "manual"}
        ).generate_dependencies("nlp.c")
        assert not os.system("cc -O2 -march=native -fPIC -shared nlp.c -o nlp.so -lm")
    return f"{folder}/nlp.so"


class Fatrop:
    """From its last plan, shifted; CasADi passes it no multipliers. If it fails, that plan goes on. Its `ticks` are as
    a `Replanner`'s, with the seconds that CasADi measures within its call."""

    def __init__(self, library, stages, bounds, barrier, first):
        own = {"tol": SHIFTED.tolerance, "print_level": 0, "max_iter": 100, "mu_init": barrier}
        own |= {"bound_push": barrier, "bound_frac": barrier}
        options = {"structure_detection": "manual", "print_time": False, "record_time": True, "fatrop": own}
        self._solver = ca.nlpsol("fatrop", "fatrop", library, stages | options)
        self._bounds, self._first, self.ticks = (
            {name: ca.DM(each) for name, each in bounds.items()},
            first,
            [],
        )

    def start(self):
        states, controls = (each.copy() for each in self._first)
        n, guess = states.shape[1], np.hstack([states, np.vstack([controls, controls[-1]])])

        def act(observation):
            guess[0, :n] = observation
            found = self._solver(x0=guess.ravel()[: n - guess.shape[1]], p=observation, **self._bounds)
            stats = self._solver.stats()
            self.ticks.append(
                [2 * (not stats["success"]), stats["t_wall_total"], stats["fatrop"]["iterations_count"]]
            )
            if stats["success"]:
                guess[:] = np.append(found["x"], found["x"].full()[-guess.shape[1] : -n]).reshape(guess.shape)
            control, last = guess[0, n:].copy(), np.append(2 * guess[-1, :n] - guess[-2, :n], guess[-1, n:])
            guess[:] = np.vstack([guess[1:], last])
            return control

        return act


def figures(controller, setting, seed):
    """Its episodes run one after another, as a plant's would."""
    loop = setting.loop()
    trials = [sbto.evaluate(controller, loop, 1, setting.steps, seed * EPISODES + i) for i in range(EPISODES)]
    codes, seconds, iterations = np.transpose(controller.ticks)
    return {
        "median": np.median(seconds),
        "p99": np.percentile(seconds, 99),
        "iterations": iterations.mean(),
        "cost": np.mean([trial.costs for trial in trials]),
        "codes": np.bincount(codes.astype(int), minlength=6).tolist(),
        "failed": int(sum(trial.failed[0] for trial in trials)),
        "violation": max(float(each.max()) for trial in trials for each in trial.violations.values()),
    }


def measure(setting, seed):
    planner = sbto.prepare(setting.problem())
    result = planner.plan(samples=1)
    functions, stages, bounds = staged_program(setting)
    with tempfile.TemporaryDirectory() as folder:
        planner.export(folder)
        library = compiled_library(functions, stages, folder)

        def fatrop(barrier):
            return Fatrop(library, stages, bounds, barrier, (result.states[0], result.controls[0]))

        barrier = min(BARRIERS, key=lambda each: figures(fatrop(each), setting, TUNING_SEED)["median"])
        ours = figures(Replanner(folder), setting, seed)
        theirs = figures(fatrop(barrier), setting, seed) | {"barrier": barrier}
        return {
            "ours": ours,
            "fatrop": theirs,
            "hurried": figures(Replanner(folder, 0, ours["median"] / 2), setting, seed),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=SETTINGS, default=[*SETTINGS])
    parser.add_argument("--seed", type=int, default=0)
    add_options(parser)
    arguments = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore")
    results = Results("predictive", arguments.results)
    for key in missing(results, arguments.again, [{"plant": name} for name in arguments.plants]):
        results.add(**key, **measure(SETTINGS[key["plant"]], arguments.seed))


if __name__ == "__main__":
    main()
