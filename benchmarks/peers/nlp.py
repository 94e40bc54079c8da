"""IPOPT and fatrop, as CasADi ships them, from one guess to one local optimum."""

import multiprocessing
import time
import warnings
from typing import NamedTuple

import casadi as ca
import numpy as np

from benchmarks.peers.transcription import transcribe
from sbto_dist.config import FinishConfig
from sbto_dist.transcription.plans import Plans

SOLVERS = {"ipopt": "IPOPT", "fatrop": "fatrop"}


class Solution(NamedTuple):
    plan: Plans
    """With no axis of samples."""
    cost: float
    solved: bool
    status: str
    seconds: float
    """In the solver's own call."""
    evaluating: float = 0.0
    """Those of the seconds that went to the problem's functions and their derivatives."""


class Nlp:
    """Making one builds CasADi's functions and their derivatives. `options` are the solver's own.

    It solves in a forked process, because fatrop has no time limit, and on some guesses never returns.
    """

    def __init__(self, name, problem, options, relaxed=False, units=None):
        self._program = program = transcribe(problem, relaxed, name == "fatrop", units)
        self._free = problem.parameter_dim - problem.query_dim
        own = {"tol": FinishConfig().tolerance, "print_level": 0} | options
        settings = {
            "print_time": False,
            "record_time": True,
            "show_eval_warnings": False,
            "oracle_options": {"cse": True},
        }
        if name == "fatrop":
            settings |= program.stages | {"structure_detection": "manual"}
            settings["equality"] = (program.lowest == 0).tolist()
        else:
            own["sb"] = "yes"
        functions = {"x": program.variables, "f": program.cost, "g": program.rows, "p": program.given}
        self._solver = ca.nlpsol(name, name, functions, settings | {name: own})
        bounds = {"lbx": program.low, "ubx": program.high, "lbg": program.lowest, "ubg": 0}
        self._bounds = {key: ca.DM(value) for key, value in bounds.items()}
        self._fork()

    def solve(self, guess, limit):
        """After `limit` seconds it gives up, and returns the guess."""
        began = time.perf_counter()
        self._pipe.send(guess)
        if self._pipe.poll(limit):
            return self._pipe.recv()
        self.close()
        self._fork()
        return Solution(guess, np.nan, False, f"no end in {limit:g} s", time.perf_counter() - began)

    def close(self):
        self._process.kill()
        self._process.join()

    def _fork(self):
        context = multiprocessing.get_context("fork")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=self._serve, args=(theirs,), daemon=True)
        # JAX warns of every fork, but the child never calls it.
        with warnings.catch_warnings(action="ignore"):
            self._process.start()
        theirs.close()

    def _serve(self, pipe):
        self._pipe.close()
        while True:
            guess = pipe.recv()
            start, given = (
                self._program.pack(*guess),
                np.append(guess.states[0], guess.parameters[self._free :]),
            )
            began = time.perf_counter()
            found = self._solver(x0=start, p=given, **self._bounds)
            seconds, stats = time.perf_counter() - began, self._solver.stats()
            states, controls, parameters = (part.full() for part in self._program.unpack(found["x"], given))
            evaluating = sum(value for key, value in stats.items() if key.startswith("t_wall_nlp_"))
            plan, status = Plans(states, controls, parameters.ravel()), f"status {stats['return_status']}"
            pipe.send(Solution(plan, float(found["f"]), bool(stats["success"]), status, seconds, evaluating))
