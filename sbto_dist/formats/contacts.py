"""Which links and objects may touch, as MoveIt's allowed collision matrix has it."""

from typing import NamedTuple


class Allowed(NamedTuple):
    pairs: dict[frozenset[str], bool]
    defaults: dict[str, bool]
    """For the pairs of a name that are not listed."""

    def __call__(self, *names: str) -> bool | None:
        """Of two names, or of one with anything unnamed. None if nothing is said of them."""
        if (pair := frozenset(names)) in self.pairs:
            return self.pairs[pair]
        own = [self.defaults[name] for name in names if name in self.defaults]
        return all(own) if own else None

    def over(self, other: "Allowed") -> "Allowed":
        return Allowed(other.pairs | self.pairs, other.defaults | self.defaults)
