"""What a long call says, on a real terminal and on none."""

import os
import pty
import subprocess
import sys

PROGRAM = """
import time
from sbto_dist import notices
notices.PATIENCE, notices.GLANCE = 1.0, 0.01
with notices.doing("quick"):
    pass
with notices.doing("planning"):
    for _ in range(2):
        with notices.doing("compiling"):
            notices._calls[0].began -= 60
            while notices._calls[0].said == set() and notices.sys.stderr.isatty():
                time.sleep(0.01)
            time.sleep(0.05)
"""


def test_a_slow_call_says_each_thing_once_and_only_on_a_terminal():
    ours, theirs = pty.openpty()
    subprocess.run([sys.executable, "-c", PROGRAM], stderr=theirs, check=True, timeout=60)
    lines = os.read(ours, 1000).decode().splitlines()
    os.close(ours), os.close(theirs)
    said = [line.split(" (")[0] for line in lines if "compiling" in line or "quick" in line]
    assert said == ["sbto: planning: compiling"]
    assert subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, check=True).stderr == b""
