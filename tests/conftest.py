import gc
import os
import signal
import tempfile

import pytest

from actors.process import ONE_THREAD

os.environ.update(ONE_THREAD)
# Most tests run XLA's code for less time than LLVM would take to optimise it. The kernels are always optimised.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# Tracing makes millions of objects that stay, and at Python's default the collector keeps going over them.
gc.set_threshold(200_000, 50, 100)
# One cache for the whole test run, apart from the user's. Processes that the tests start inherit it.
if "SBTO_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="sbto-tests")
    os.environ["SBTO_CACHE_DIR"] = _cache.name


@pytest.fixture
def optimised(monkeypatch):
    """For a test that computes for long: our own functions are compiled as they are for users."""
    import jax

    # XLA reads its flags once, as it starts.
    jax.devices()
    monkeypatch.delenv("XLA_FLAGS")


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, and gives what it printed."""
    from jobs import signals
    from jobs.cli import main

    monkeypatch.chdir(tmp_path)
    handlers = {stop: signal.getsignal(stop) for stop in signals.STOPS}

    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status, capsys.readouterr()
        return "".join(capsys.readouterr())

    yield run
    for stop, handler in handlers.items():
        signal.signal(stop, handler)


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """The small run, undisturbed and without Ray."""
    from tests.support import SMALL, sbto

    folder = tmp_path_factory.mktemp("reference") / "run"
    sbto("train", *SMALL, "--workers", 0, "--out", folder)
    return folder
