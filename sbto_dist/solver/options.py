"""What the interior-point method is asked for, and the ways in which it can end."""

from enum import IntEnum
from typing import Any, NamedTuple

FURTHEST_BEHIND = 0.1
"""In a plan's scales. A wider barrier than this would cost more than it helps."""
WIDEST_KINK = 0.03
"""In a kink's own scale. Wider rounding moves the optimum more than it helps Newton's method."""


class SolverOptions(NamedTuple):
    """None is compiled in, and any may differ from start to start. The cost's size is measured at the plan itself."""

    cost: Any = 1.0
    """0: stop at the first feasible point, near the start."""
    gap: Any = 0.5
    """The share of the cost that the barrier is worth at first."""
    push: Any = 0.07
    """How far inside its bounds and inequalities a start is put."""
    regularisation: Any = 0.1
    """At first, in the cost's size a step."""
    penalty: Any = 1000.0
    """At first, in the cost's size."""
    tolerance: Any = 1e-6
    """The last gap."""
    iterations: Any = 500
    patience: Any = float("inf")
    """The iterations after which a start that is still far from feasible is given up."""
    curved: Any = float("inf")
    """The violation below which the constraints' second derivatives count. Above it, the steps are Gauss-Newton's."""
    outrun: Any = 0.4
    """The share of its iterations after which a start is given up, if a finished one of its query is no dearer."""
    deadline: Any = float("inf")
    """By `lanes.clock`. No iteration begins that would end after it, in native code."""
    kept: Any = 0.0
    """1: begin from the multipliers that are given."""
    enough: Any = -float("inf")
    """Once a start has converged at this cost or less, the others are given up."""
    dearest: Any = float("inf")
    """In the cost's size. A row that this penalty does not make it meet is left broken, and the start converges."""
    fewest: Any = 0
    """The iterations that no deadline cuts short. The first takes no step."""

    def nearby(self) -> "SolverOptions":
        """For starts that are close to an optimum, which a wide barrier would only push away."""
        return self._replace(gap=1e-3, push=1e-3, regularisation=1e-2)

    def behind(self, miss: Any) -> "SolverOptions":
        """For a plan that a deadline left so far from feasible. Its barrier is as wide as that: with a narrow one its
        few steps would be short, and it would fall further behind at each tick."""
        wider = miss.clip(0.0, FURTHEST_BEHIND)
        return self._replace(
            gap=self.gap + wider, push=self.push + wider, regularisation=self.regularisation + 10 * wider
        )


REPAIR = SolverOptions(cost=0.0, gap=1e-4, push=1e-2, regularisation=1.0, tolerance=1e-3)
"""It ends well inside the inequalities, where they leave room."""
TIGHTEN = REPAIR._replace(gap=1e-15, push=1e-9, regularisation=1e-2, tolerance=1e-12, iterations=40)
"""For a plan that is all but feasible, and should hardly move. Under more regularisation, rows that are nearly
redundant close too slowly."""
CLOSING = TIGHTEN._replace(patience=0)
"""It gives up at once a plan that is far from feasible."""
BENT = {"gap": 0.03, "push": 0.01}
"""For an optimum that has been bent a little: a barrier that is narrow enough to keep it on its route."""
CURVED = 1e-3
"""For a family. Far from feasibility the multipliers are large, and their curvature leads a draw out of its basin."""
DRAWN = SolverOptions(
    gap=0.2, push=1e-4, regularisation=30.0, penalty=30.0, iterations=150, patience=35, curved=CURVED
)
"""For a family's draw, which is either near an optimum or of little use. Its first steps are short, so that it is
repaired before its cost can pull it through an obstacle."""
HASTY = DRAWN._replace(gap=0.4, regularisation=1.0, penalty=20.0, patience=25)
"""For the first try at a trained sampler's draw. It takes a quarter fewer iterations, and fails more often."""
WARM = HASTY._replace(kept=1.0, gap=1e-3, regularisation=0.1)
"""For what is left of an earlier plan, with its multipliers. A small move then takes about half the iterations."""
YIELDING = {"dearest": 1e3, "fewest": 2}
"""For a controller, which must have a control whatever its start and its deadline."""
SHIFTED = WARM._replace(
    gap=1e-4, push=1e-3, tolerance=1e-4, regularisation=1e-3, penalty=100.0, dearest=50.0, fewest=2
)
"""For a controller's last plan, a step later. It begins at its last barrier, and so mostly needs no other."""
LENIENT = {"penalty": 0.1, "dearest": 0.05}
"""For a controller that cannot quite keep a constraint, whatever it does."""
CENTRED = DRAWN._replace(gap=0.4, tolerance=0.4, push=0.01, regularisation=1.0, iterations=30)
"""It stops at a wide barrier, which eases an optimum away from its constraints."""
RETRACTED = CENTRED._replace(iterations=14)
"""For a draw in training: Newton's retraction, and a step down the cost, in one."""


class Status(IntEnum):
    """Why a plan's polish ended. Checkpoints hold the numbers, so new ones go last."""

    RUNNING = 0
    CONVERGED = 1
    ITERATIONS = 2
    STALLED = 3  # no step made progress, however short
    ABANDONED = 4  # it was much slower than the other starts, and no better
    INFEASIBLE = 5
    NOT_FINITE = 6
    UNPOLISHED = 7  # it is as it was drawn, or only made feasible
    UNKNOWN = 8  # an earlier release kept no reason
    INACCURATE = 9  # it is feasible only through the errors of our own integrator
    DEADLINE = 10

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", " ")
