"""Actors that cannot start. No Ray is started."""

import subprocess
import sys

from tests.support import ROOT

FAIL = """
from itertools import count
from unittest import mock
from ray.exceptions import RuntimeEnvSetupError
from actors.placement import Placement
from actors.results import Lost
from sbto_dist.config import Config
from sbto_dist.errors import RunError

placement = Placement(Config(), {}, print)
errors = (RuntimeEnvSetupError(f"no answer from port {port}") for port in count())
with mock.patch("ray.get", side_effect=errors):
    for _ in range(4):
        for greeting in [placement.greet(mock.Mock()) for _ in range(16)]:
            try:
                placement.fetch(greeting)
            except Lost:
                continue
            except RunError as error:
                print(error)
                raise SystemExit
"""


def test_a_node_that_fails_all_its_actors_at_once_gets_three_tries():
    """In a process of its own, since Ray must not be imported before it is set up to stay on loopback."""
    cause = "an actor could not start: its runtime environment failed: no answer from port"
    output = subprocess.check_output([sys.executable, "-c", FAIL], cwd=ROOT, text=True)
    assert output.splitlines() == [f"{cause} 0; trying again", f"{cause} 16; trying again", f"{cause} 32"]
