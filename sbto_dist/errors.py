"""The errors whose messages are meant for users."""

from numbers import Integral, Real


class InputError(ValueError):
    """A file, setting or argument is wrong. The command exits with status 2."""


class ProblemError(InputError):
    """A problem is wrong or has no feasible sample. The message names the function or constraint."""


class RunError(RuntimeError):
    """A run could not go on. The command exits with status 1."""


class KernelFault(RunError):
    """Compiled kernels gave another answer than plain JAX. The work is then done again through XLA."""


class NoStart(ProblemError):
    """Nothing is wrong with a problem's functions, but no feasible point of it was found."""


def whole_argument(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def seconds_argument(value: object) -> float:
    """A deadline. None is for none, and gives zero."""
    if value is not None and not (isinstance(value, Real) and float(value) > 0):
        raise InputError(f"seconds must be a positive number, not {value!r}")
    return 0.0 if value is None else float(value)
