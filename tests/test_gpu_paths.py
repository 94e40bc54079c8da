"""What `make test-gpu` runs, with XLA on the CPU in the GPU's place."""

import numpy as np
import pytest

from tests import gpu_paths


@pytest.mark.slow
@pytest.mark.parametrize("name", gpu_paths.PATHS)
def test_xla_agrees_with_the_kernels(name):
    for part, (difference, *_) in gpu_paths.compared(name, "cpu").items():
        assert difference <= gpu_paths.TOLERANCE[part], part


def test_with_no_gpu_it_says_so_and_fails(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert "no GPU" in gpu_paths.main([])


def test_a_difference_spares_a_few_entries_but_no_array():
    ones = np.ones(100)
    assert gpu_paths.difference([ones], [np.append(ones[1:], 9)]) == 0
    assert gpu_paths.difference([ones, ones], [ones, 1.5 * ones]) == 0.5
    assert gpu_paths.difference([ones], [np.nan * ones]) > 1
