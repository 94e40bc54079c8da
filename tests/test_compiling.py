"""Compiled programs on disk."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sbto_dist.errors import InputError
from sbto_dist.lanes import cache, compiling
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


def test_every_kind_of_custom_call_runs_from_a_warm_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    command = [sys.executable, "-m", "tests.lanes.custom_calls"]
    cold, warm = (subprocess.check_output(command, cwd=ROOT, text=True).splitlines() for _ in range(2))
    assert not cold and "sort" in warm and "solve" not in warm


def key(number):
    return f"xla_{number:040x}"


def test_the_entries_used_longest_ago_go_first_and_no_other_file_goes(tmp_path, monkeypatch):
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("SBTO_CACHE_MB", "1")
    cache.folder().mkdir()
    foreign, draft = cache.folder() / "notes.txt", cache.folder() / f"{key(0)}.{'0' * 32}"
    for path in (foreign, draft):
        path.write_text("old")
        os.utime(path, (0, 0))
    for number in range(1, 61):
        cache.write(key(number), bytes(40_000))
        os.utime(cache.folder() / key(number), (number, number))
        assert cache.read(key(1))
        assert sum(path.stat().st_size for path in cache.folder().iterdir()) <= 10**6
    kept = [number for number in range(2, 61) if cache.read(key(number))]
    assert len(kept) >= 20 and kept == list(range(kept[0], 61))
    assert foreign.exists() and not draft.exists()
    monkeypatch.setenv("SBTO_CACHE_MB", "1 GB")
    with pytest.raises(InputError, match="SBTO_CACHE_MB"):
        compiled(lambda x: x + 1)(np.float32(1))


def test_writers_that_trim_at_once_read_whole_entries_or_none(tmp_path, monkeypatch):
    """The cache keeps nothing in memory, so threads share as little as processes do."""
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("SBTO_CACHE_MB", "1")

    def churn(seed):
        for number in np.random.default_rng(seed).integers(60, size=200).tolist():
            content = bytes([number]) * 40_000
            assert cache.read(key(number)) in (None, content)
            cache.write(key(number), content)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(churn, range(4)))
    assert 0.5e6 < sum(path.stat().st_size for path in cache.folder().iterdir()) < 1.2e6


@pytest.mark.slow
@pytest.mark.skipif(not compiling.memory_maps(), reason="only Linux counts them")
def test_a_process_that_compiles_without_end_does_not_run_out_of_memory_maps(monkeypatch):
    def powers(count, x):
        return [jnp.sin(x[: 1 + k] ** count).sum() for k in range(8)]

    function, x = compiling.compiled(powers, (0,)), np.linspace(0, 1, 8, dtype=np.float32)
    jax.clear_caches()
    function(1, x)
    first = compiling.memory_maps()
    function(2, x)
    each = compiling.memory_maps() - first
    monkeypatch.setattr(compiling, "MOST_MAPS", first + 5 * each)
    for count in range(3, 30):
        assert function(count, x)[-1] == pytest.approx(np.sin(x**count).sum(), 1e-5)
    assert each > 0 and compiling.memory_maps() < first + 12 * each
