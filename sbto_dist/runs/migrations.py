"""What earlier formats of a run's state hold, in today's. What they merely lack is None to its reader.

Each step goes by what the state holds, since a pickled result's has no version.
"""

import numpy as np

from sbto_dist.learning.trainer import Saved
from sbto_dist.solver.options import Status
from sbto_dist.tasks.task import RunKind


def migrated(saved: Saved) -> Saved:
    if "plans" in (review := saved.get("review", ())):
        # In format 2 the review held the plans, of contenders alone.
        counts = {"best": review["costs"][0], "routes": np.array(len(review["costs"]))}
        saved = saved | {"archive": review | {"converged": False, "leads": False}, "review": review | counts}
    if (archive := saved.get("archive")) and "status" not in archive:
        # Up to format 3 there was only a flag.
        converged = np.full(len(archive["costs"]), archive["converged"])
        saved = saved | {
            "archive": archive | {"status": np.where(converged, Status.CONVERGED, Status.UNKNOWN)}
        }
    if "memory" in saved:
        # Up to format 4 a family had no retracted draws, and up to format 5 its workers were told no costs.
        lacking = {
            "retracting": np.zeros(len(saved["previous"]["queries"])),
            "costs": saved["memory"]["costs"][:, 0],
        }
        saved = {"failures": {}} | saved | {"previous": lacking | saved["previous"]}
    return saved


def unstated_kind(saved: Saved) -> RunKind:
    """Up to format 5 a folder did not say."""
    return "family" if "planner" in saved else "problem"
