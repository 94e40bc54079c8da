"""Results that earlier releases pickled name their module as `sbto_dist.training.result`."""

import sys

from sbto_dist.plan import result

sys.modules[f"{__name__}.result"] = result
