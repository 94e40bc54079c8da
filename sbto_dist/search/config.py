"""The settings of the search."""

from dataclasses import dataclass

from sbto_dist.settings import validate


@dataclass(frozen=True)
class SearchConfig:
    always: bool = False
    """Search even where the first guesses seem to do."""
    rounds: int = 8
    """The most rounds, unless `seconds` is given and nothing is feasible yet. 0: no search."""
    sweeps: int = 4
    """In a round. Each is one piece of work for a worker."""
    patience: int = 2
    """The search ends after this many rounds in a row with no gain; while nothing is feasible, twice as many."""
    particles: int = 1024
    """In a sweep, to the nearest 1024. They double after each round with no gain, up to 16 times as many."""

    def __post_init__(self) -> None:
        validate(self, may_be_zero=("rounds",))
