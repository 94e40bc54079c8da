"""What a run says while it waits for an actor. No Ray is started."""

import subprocess
import sys

from tests.support import ROOT

WAIT = """
from types import SimpleNamespace
from actors import patience
from actors.placement import Placement
from actors.process import PRIVATE
from sbto_dist.config import Config
from sbto_dist.errors import RunError

for environment in ({PRIVATE: "1"}, {}):
    patience.time = SimpleNamespace(monotonic=iter([0, 100, 700]).__next__)
    waiting = patience.Patience("a worker", Placement(Config(), environment, print))
    waiting.check()
    try:
        waiting.check()
    except RunError as error:
        print(error)
"""


def test_only_a_cluster_that_we_join_is_said_to_have_no_room():
    """In a process of its own, since Ray must not be imported before it is set up to stay on loopback."""
    output = subprocess.run(
        [sys.executable, "-c", WAIT], cwd=ROOT, capture_output=True, text=True, check=True
    )
    private, waiting, joined = output.stdout.splitlines()
    assert "did not start in 600 s" in private and "room" not in private
    assert "to have room for a worker" in waiting and "had no room" in joined
