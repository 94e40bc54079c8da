"""Joining a Ray cluster, or starting a private one that stays on loopback.

Ray reads its environment when it is imported, so this module imports it late.
"""

import importlib.util
import logging
import os
import secrets
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import psutil

from actors.address import is_loopback, meant_by
from actors.janitor import janitor
from actors.process import PRIVATE
from sbto_dist.config import ClusterConfig
from sbto_dist.errors import InputError, RunError
from sbto_dist.settings import environment

PACKAGE_ROOT = Path(__file__).resolve().parent.parent
JOB_MARK = "RAY_JOB_CONFIG_JSON_ENV_VAR"
OBJECT_STORE_BYTES = 512 * 2**20
LONGEST_TEMP_PATH = 25
"""Ray puts sockets below it, and the path of a socket is limited to about 100 bytes."""
STARTS, SLOW_START = 3, 15.0
"""Ray waits 20 or 30 s for each of its parts. A start that fails sooner than these seconds has another cause than a
busy machine, and is tried only so many times."""

OWN_ADDRESS_IS_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
"""Given a loopback address, Ray would replace it by the machine's own, which it finds through a public DNS server."""
LOOPBACK = OWN_ADDRESS_IS_LOOPBACK | {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_AUTH_MODE": "token",
}
"""Without these, Ray listens on every interface and asks a public DNS server for its own address."""

LEAN = {
    "RAY_max_direct_call_object_size": str(2**20),
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_timeline": "0",
    "RAY_enable_metrics_collection": "0",
    "REPORTER_UPDATE_INTERVAL_MS": "600000",
}
"""For short epochs: small results skip the object store, and nothing is recorded for a dashboard."""
PRELOAD = {"RAY_preload_python_modules": "actors,sbto_dist"}
"""Ray then puts the user's folder first on each worker's path, and it may have packages of these names."""
_prepared: list[bool] = []
"""Not empty if this process imported Ray under those settings."""


def in_job() -> bool:
    return JOB_MARK in os.environ


def refuse_vanishing(path: Path) -> None:
    if "working_dir_files" in path.resolve().parts:
        raise InputError(
            f"{path} is inside Ray's temporary working directory, and would vanish with the job. "
            "Give --out an absolute path on shared storage"
        )


@contextmanager
def private_settings() -> Iterator[tuple[Path, dict[str, str]]]:
    """Set this process up to start a Ray that stays on loopback, with a token of its own.

    Gives a private folder, and the environment to start Ray's processes in. That makes the folder
    their home: a launcher's config there makes them skip the probe of cloud metadata addresses,
    which they make even with usage statistics off.
    """
    short = len(tempfile.gettempdir()) <= LONGEST_TEMP_PATH
    preset = os.environ.items() >= OWN_ADDRESS_IS_LOOPBACK.items()
    private = tempfile.TemporaryDirectory(
        prefix="sbto", dir=None if short else "/tmp", ignore_cleanup_errors=True
    )
    with private as folder, environment(LOOPBACK | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}):
        if "ray" in sys.modules and not (preset or _prepared):
            raise RunError("Ray was imported too early to be kept on loopback; use --workers 0 or --address")
        (Path(folder) / "ray_bootstrap_config.yaml").write_text("{}")
        try:
            yield Path(folder), {"HOME": folder}
        finally:
            _prepared[:] = [True] * ("ray" in sys.modules)


@contextmanager
def connect(
    address: str | None,
    cpus: int,
    shield: Callable[[], AbstractContextManager[Any]] = nullcontext,
    patience: float = ClusterConfig.timeout,
    warn: Callable[[str], Any] = warnings.warn,
) -> Iterator[dict[str, str]]:
    """Join the cluster at `address`, or the one that runs this job, or else start one with `cpus`.

    `require_ray_at` should have checked the address. Gives the environment variables that this cluster's actors need.
    A start that Ray gives up for being slow is tried again, for `patience` seconds.
    """
    with ExitStack() as stack:
        options: dict[str, Any] = {"address": address or "auto"}
        private: dict[str, str] = {}
        for_actors = {}
        if address in (None, "local") and not in_job():
            folder, home = stack.enter_context(private_settings())
            private = home | LEAN | PRELOAD
            paths = [str(PACKAGE_ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
            for_actors = {"HOME": os.path.expanduser("~"), "PYTHONPATH": os.pathsep.join(paths), PRIVATE: "1"}
            options = {
                "address": "local",
                "num_cpus": cpus,
                "include_dashboard": False,
                "object_store_memory": OBJECT_STORE_BYTES,
                "_temp_dir": str(folder),
            }
            if importlib.util.find_spec("jax_plugins") is None:
                # Ray would count an Apple GPU, or a card for which JAX has no plugin.
                options["num_gpus"] = 0
        else:
            if (target := meant_by(options["address"])) is None or is_loopback(target):
                stack.enter_context(environment(OWN_ADDRESS_IS_LOOPBACK))
        began, failures = time.monotonic(), 0
        while True:
            others, tried_at = set(psutil.Process().children(recursive=True)), time.monotonic()
            # Signals wait while Ray starts and stops, so that none of its processes is orphaned.
            with environment(private), shield() if private else nullcontext():
                if (error := _joined(options)) is None:
                    if private:
                        stack.enter_context(janitor(_started_since(others), folder))
                    stack.callback(_leave, shield)
                    break
                for process in _started_since(others) if private else ():
                    with suppress(psutil.Error):
                        process.kill()
            if not private:
                raise RunError(f"could not reach Ray at {options['address']}: {error}")
            failures += time.monotonic() - tried_at < SLOW_START
            if failures >= STARTS or time.monotonic() - began > patience:
                raise RunError(
                    f"Ray did not start in {time.monotonic() - began:.0f} s; --workers 0 runs without it. {error}"
                )
            warn(f"Ray did not start, and is tried again. {error}")
        yield for_actors


def _joined(options: dict[str, Any]) -> str | None:
    """What went wrong, if anything did."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import ray

        try:
            ray.init(**options, logging_level=logging.ERROR, log_to_driver=False)
        except Exception as error:
            ray.shutdown()
            return str(error)
    return None


def _started_since(others: set[psutil.Process]) -> set[psutil.Process]:
    return set(psutil.Process().children(recursive=True)) - others


def _leave(shield: Callable[[], AbstractContextManager[Any]]) -> None:
    import ray

    with shield():
        ray.shutdown()
