"""The errors whose messages are meant for users."""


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
