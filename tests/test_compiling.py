"""Compiled programs on disk."""

import subprocess
import sys

import jax
import numpy as np

from sbto_dist.lanes import cache
from sbto_dist.lanes.compiling import compiled
from tests.support import ROOT


def test_a_program_is_compiled_once_for_all_processes_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    count, original = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *a: count.append(1) or original(*a))

    def run(table):
        """A new function each time, as in a new process."""
        return float(compiled(lambda x: (x * table).sum())(np.ones(5000, np.float32))), len(count)

    # The two tables differ only in the middle, which an abridged text would leave out.
    one, two = (value * (np.arange(5000) == 2500) for value in (1.0, 2.0))
    assert [run(one), run(one), run(two)] == [(1, 1), (1, 1), (2, 2)]
    for stored in cache.folder().iterdir():
        stored.write_bytes(stored.read_bytes()[:-1])
    assert run(one) == (1, 3)
    assert jax.config.jax_compilation_cache_dir is None


SOLVE = """
import jax, jax.numpy as jnp, numpy as np
from sbto_dist.lanes import shortcuts
from sbto_dist.problem.validation import snapshot
from sbto_dist.transcription.lifting import _each

with jax.enable_x64(True), shortcuts.taken():
    solve = snapshot("solve", lambda x: jnp.linalg.solve(jnp.diag(x), x * x), jax.ShapeDtypeStruct((2,), float))
    np.testing.assert_allclose(_each(solve, np.array([[2.0, 4.0]])), [[2, 4]])
"""


def test_a_function_that_calls_lapack_runs_from_a_warm_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    assert [subprocess.run([sys.executable, "-c", SOLVE], cwd=ROOT).returncode for _ in range(2)] == [0, 0]
