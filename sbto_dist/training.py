"""The modules that pickles of earlier releases name, for a `Result`, `Points` or a `Config`."""

import sys

from sbto_dist import config
from sbto_dist.plan import result

sys.modules.update({f"{__name__}.config": config, f"{__name__}.result": result})
