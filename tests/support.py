"""Running the command, and replaying plans, for tests."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import sbto_dist
from sbto_dist.runs.export import FIELDS

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "jobs.cli"]
SMALL = [f"{ROOT}/tests/small_problem.py:problem", "--epochs", "120", "--seed", "3", "--set"]
SMALL += ["samples=40", "finish=none", "overlap=true", "checkpoint.epochs=20", "sampler.chunks=3"]
SMALL += [
    f"sampler.{key}"
    for key in (
        "chunk_size=8",
        "steps=4",
        "width=8",
        "updates=2",
        "batch_size=16",
        "starts=32",
        "particles=0",
    )
]
FAMILY = [
    f"{ROOT}/tests/small_family.py:family",
    "--epochs",
    "12",
    "--set",
    "checkpoint.epochs=6",
    "samples=8",
]
FAMILY += [
    "sampler.chunk_size=16",
    *(f"family.{key}" for key in ("width=48", "depth=2", "updates=60", "expansions=1")),
]


def start(*arguments, command=COMMAND):
    """In a process group of its own, as a terminal would start it."""
    return subprocess.Popen(
        [*command, *map(str, arguments)],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process, status=0):
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def sbto(*arguments, status=0):
    return finish(start(*arguments), status)


def watched(*command):
    """What a command listened on and tried to reach, in a network namespace that nothing can leave."""
    unshare = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("this system gives no network namespace in which to watch Ray safely")
    output = finish(start(*command, command=[*unshare, sys.executable, "tests/jobs/isolated.py"]))
    report = json.loads(output.splitlines()[-1])
    assert report["control"] > 0
    return report


def wait_until(condition, process=None):
    deadline = time.monotonic() + 400
    while not (value := condition()):
        assert process is None or process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return value


def epochs_done(folder):
    path = folder / "metrics.jsonl"
    return path.read_text().count("\n") if path.exists() else 0


def assert_same_samples(folder, reference):
    with np.load(folder / "samples.npz") as ours, np.load(reference / "samples.npz") as theirs:
        assert set(ours) == set(FIELDS)
        for name in ours:
            np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)
    assert epochs_done(folder) == epochs_done(reference)


def replay(problem, controls):
    """From the controls and the user's functions alone: states, costs, the largest violation of a
    constraint, and which plans keep every constraint and bound."""
    steps = np.arange(problem.horizon)

    def one(controls):
        def step(x, inputs):
            return problem.dynamics(x, *inputs), x

        end, states = jax.lax.scan(step, problem.x0, (controls, steps))
        cost, residual, kept = 0.0, 0.0, True
        if problem.running_cost:
            cost += jax.vmap(problem.running_cost)(states, controls, steps).sum()
        if problem.smoothness_cost:
            cost += jax.vmap(problem.smoothness_cost)(controls[:-1], controls[1:]).sum()
        if problem.terminal_cost:
            cost += problem.terminal_cost(end)
        for constraint in problem.constraints:
            if isinstance(constraint, sbto_dist.Equality | sbto_dist.Inequality):
                at = steps if constraint.at is None else np.atleast_1d(constraint.at)
                values = jax.vmap(constraint.fn)(states, controls, steps)[at]
            else:
                values = constraint.fn(end)
            strict = isinstance(constraint, sbto_dist.Inequality | sbto_dist.TerminalInequality)
            residual = jax.numpy.maximum(residual, (values if strict else abs(values)).max())
            kept &= (values < 0).all() if strict else (abs(values) <= 1e-8).all()
        if problem.control_bounds:
            low, high = problem.control_bounds
            beyond = jax.numpy.maximum(low - controls, controls - high).max()
            residual, kept = jax.numpy.maximum(residual, beyond), kept & (beyond <= 0)
        return jax.numpy.concatenate([states, end[None]]), cost, residual, kept

    with jax.enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(one))(controls))


def assert_replays(problem, result, share=0.99):
    states, costs, _, kept = replay(problem, result.controls)
    assert np.mean(kept & result.feasible) >= share
    assert kept[result.feasible].all()
    np.testing.assert_allclose(states[kept], result.states[kept], atol=1e-8)
    np.testing.assert_allclose(costs[kept], result.costs[kept], rtol=1e-8)


PILLARS = "#######\n#.....#\n#.#.#.#\n#.....#\n#.#.#.#\n#.....#\n#######\n"


def pillar_shares(states):
    """The shares of the six ways past the four pillars. Each is the mirror of the one at the other end."""
    centres = np.array([[2, 4], [2, 2], [4, 4], [4, 2]])
    offsets = (states[:, :, None] - centres) @ np.array([1, 1j])
    sides = np.angle(offsets[:, 1:] / offsets[:, :-1]).sum(axis=1) > 0
    ways = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 1, 1, 0], [1, 1, 1, 1]])
    return (sides[:, None] == ways).all(axis=2).mean(axis=0)


def contents(folder):
    """Every file's bytes and time of change, to show that nothing was touched."""
    return {
        path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*")
    }
