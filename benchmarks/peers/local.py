"""The solvers that take one start to one local optimum: IPOPT, and SciPy's `minimize`."""

import time

import casadi as ca
import numpy as np
from scipy import optimize

from benchmarks.peers.transcription import transcribe

TOLERANCE = 1e-6


class _Local:
    """A problem with a relaxation is solved in that form first, as the sampler's is."""

    batch = 1

    def __init__(self, arena, iterations):
        problem, self.iterations, self.arena = arena.problem, iterations, arena
        self.stages = [self.prepare(transcribe(problem, r)) for r in [True] * bool(problem.relaxed) + [False]]

    def warm_up(self, sources):
        self.arena.trajectories(sources)

    def __call__(self, sources, deadline):
        states, controls = self.arena.trajectories(sources)
        guess = np.hstack([controls[0], states[0, 1:]]).ravel()
        for stage in self.stages:
            guess = stage(guess, deadline)
        return guess.reshape(1, controls.shape[1], -1)[:, :, : controls.shape[2]]


class Ipopt(_Local):
    def prepare(self, program):
        # The equalities are tight, so that the controls replay; bounds are not relaxed, so that they hold.
        options = {"tol": TOLERANCE, "constr_viol_tol": 1e-10, "bound_relax_factor": 0.0}
        options |= {"max_iter": self.iterations, "mu_strategy": "adaptive", "print_level": 0, "sb": "yes"}
        nlp = {"x": program.variables, "f": program.cost, "g": program.rows}
        quiet = {"print_time": False, "show_eval_warnings": False}
        solver = ca.nlpsol("ipopt", "ipopt", nlp, {"ipopt": options} | quiet)
        bounds = {"lbx": program.low, "ubx": program.high, "lbg": program.lowest, "ubg": 0}
        return lambda guess, deadline: solver(x0=guess, **bounds)["x"].full().ravel()


class Scipy(_Local):
    """`trust-constr`, the one method of `minimize` that can use sparse constraints."""

    def prepare(self, program):
        w, multipliers = program.variables, ca.SX.sym("v", program.rows.numel())

        def dense(value):
            function = ca.Function("f", [w], [value])
            return lambda point: function(point).full().ravel()

        def sparse(value, *more):
            function = ca.Function("f", [w, *more], [value])
            return lambda *arguments: function(*arguments).sparse()

        rows = optimize.NonlinearConstraint(
            dense(program.rows),
            program.lowest,
            0.0,
            sparse(ca.jacobian(program.rows, w)),
            sparse(ca.hessian(ca.dot(multipliers, program.rows), w)[0], multipliers),
        )
        keywords = {
            "jac": dense(ca.gradient(program.cost, w)),
            "hess": sparse(ca.hessian(program.cost, w)[0]),
            "bounds": optimize.Bounds(program.low, program.high) if np.isfinite(program.low).any() else None,
            "options": {"maxiter": self.iterations, "gtol": TOLERANCE},
        }
        cost = dense(program.cost)

        def solve(guess, deadline):
            def late(*_):
                return time.perf_counter() > deadline

            return optimize.minimize(
                cost, guess, method="trust-constr", constraints=rows, callback=late, **keywords
            ).x

        return solve
