"""The Go1's loop with no stand-in, as a user's file: every rollout is in MuJoCo's engine."""

from functools import partial

import sbto_dist as sbto
from sbto_dist.tasks import go1


def loop():
    go1.from_mujoco = partial(sbto.from_mujoco, engine="mujoco")
    return go1.build(go1.Options())
