"""Fetching from Ray, with its errors sorted into lost work and real failures."""

from typing import Any

import ray
from ray import exceptions

from sbto_dist.errors import InputError, RunError

LOSSES = (
    exceptions.RayActorError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
    exceptions.WorkerCrashedError,
)


class Lost(Exception):
    """A process or its node died. The work can be done again."""


class NotReady(Lost):
    """An actor could not start, and is worth another try."""


class Unstarted(RunError):
    """An actor failed before it could take a call."""


def fetch(reference: Any) -> Any:
    try:
        return ray.get(reference)
    except exceptions.RayTaskError as error:
        cause = error.cause
        if isinstance(cause, InputError | RunError):
            raise cause from None
        if isinstance(cause, LOSSES):
            raise Lost from error
        raise RunError(f"an actor failed with {type(cause).__name__}: {cause}") from error
    except LOSSES as error:
        if getattr(error, "actor_init_failed", False):
            raise Unstarted(f"an actor could not start: {_last_line(error)}") from error
        raise Lost from error
    except exceptions.RuntimeEnvSetupError as error:
        reason = f"its runtime environment failed: {_last_line(error)}"
        raise Unstarted(f"an actor could not start: {reason}") from error
    except exceptions.RayError as error:
        raise RunError(f"Ray failed: {error}") from error


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1]
