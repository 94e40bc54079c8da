import os
import tempfile

import pytest

from actors.process import ONE_THREAD

os.environ.update(ONE_THREAD)
# One cache for the whole test run, apart from the user's. Processes that the tests start inherit it.
if "SBTO_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="sbto-tests")
    os.environ["SBTO_CACHE_DIR"] = _cache.name


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """The small run, undisturbed and without Ray."""
    from tests.support import SMALL, sbto

    folder = tmp_path_factory.mktemp("reference") / "run"
    sbto("train", *SMALL, "--workers", 0, "--out", folder)
    return folder
