"""SBTO_LANES, the width of the kernels."""

from collections import Counter

import jax.numpy as jnp
import numpy as np
import pytest

from sbto_dist import InputError, lanes
from sbto_dist.lanes import cache, kernel, shortcuts
from sbto_dist.lanes.compiling import compiled

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def set_lanes(monkeypatch, tmp_path):
    """As if a new process had started with this value, and with the same cache."""
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))

    def set_to(value):
        monkeypatch.setenv("SBTO_LANES", str(value))
        lanes.float64_lanes.cache_clear()

    yield set_to
    lanes.float64_lanes.cache_clear()


def rollout(xs):
    """A new step each time, so that it is traced again."""
    return lanes.scan(lambda _, total, __, x: (jnp.sin(total * x + 0.37), ()), (), xs[0], (), xs)[0]


@pytest.mark.parametrize(("dtype", "factor"), [(np.float64, 1), (np.float32, 2)])
def test_every_width_runs_on_this_cpu_and_gives_the_same_numbers(dtype, factor, set_lanes):
    xs, results = np.random.default_rng(0).normal(size=(5, 19)).astype(dtype), []
    for width in (2, 4, 8):
        set_lanes(width)
        earlier = set(kernel._loaded)
        results.append(rollout(xs))
        assert [kernel.fetch_kernel(name).width for name in kernel._loaded.keys() - earlier] == [
            factor * width
        ]
    for result in results[1:]:
        np.testing.assert_allclose(result, results[0], rtol=0, atol=100 * np.finfo(dtype).eps)


def test_each_width_has_its_own_entries_in_the_cache(set_lanes):
    names = set()
    for width in (2, 4, 8, 4):
        set_lanes(width)
        rollout(np.ones((2, 3, 1)))
        compiled(lambda x: 2 * x)(np.ones(3))
        names.add(shortcuts.name_for(lanes.scan))
    stored = Counter(path.name.partition("_")[0] for path in cache.folder().iterdir())
    assert stored == {"alias": 3, "lanes": 3, "xla": 3}
    assert len(names) == 3


def test_an_empty_value_leaves_the_cpus_own_width(set_lanes):
    set_lanes("")
    assert lanes.float64_lanes() == kernel.host()[2]


@pytest.mark.parametrize("value", ["0", "3", "16", "4.0", "wide"])
def test_a_bad_width_is_refused_by_name(value, set_lanes):
    set_lanes(value)
    with pytest.raises(InputError, match=f"SBTO_LANES must be 2, 4 or 8, not '{value}'"):
        rollout(np.ones((2, 3)))
