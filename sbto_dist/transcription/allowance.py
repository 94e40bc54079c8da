"""By how much the path constraints are eased at the first steps, for a start that cannot meet them."""

from typing import Any, NamedTuple

import numpy as np

from sbto_dist.transcription.model import Block, Model


class Allowance(NamedTuple):
    limits: Any
    """For each row of the path constraints, and perhaps then the terminal ones, in its own units. That of an
    equality is zero or infinite."""
    steps: Any
    """The rows hold as they were written from this step on."""
    noticeable: Any = True
    """False if it only makes up for rounding."""

    @classmethod
    def none(cls, model: Model) -> "Allowance":
        return cls(np.zeros(sum(block.size for block in model.path)), 0, False)

    def by_block(self, model: Model) -> list[tuple[Block, Any]]:
        ends = np.cumsum([block.size for block in model.path], dtype=int)
        return [
            (block, self.limits[end - block.size : end]) for block, end in zip(model.path, ends, strict=True)
        ]

    def report(self, model: Model, diagnostics: dict[str, Any]) -> None:
        if not self.noticeable:
            return
        eased = [(block, limits.max()) for block, limits in self.by_block(model) if limits.any()]
        diagnostics["recovery"] = {"steps": self.steps, "constraints": [block.name for block, _ in eased]}
        diagnostics["warnings"] += [
            f"the start is past {block.label}, or too near it to stop. The plans meet it from step {self.steps} on"
            + f", and until then break it by at most {limit:.3g}" * block.strict
            for block, limit in eased
        ]
