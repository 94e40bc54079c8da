"""The error that a wrong problem raises."""


class ProblemError(ValueError):
    """A problem is wrong or has no feasible sample. The message names the function or constraint."""
