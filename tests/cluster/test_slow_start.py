"""A private Ray that does not start at once. Nothing here starts one."""

import contextlib
import itertools
import subprocess
import sys
from unittest import mock

import pytest

from actors import cluster
from sbto_dist.errors import RunError

LATE = "The current node timed out during startup"


@contextlib.contextmanager
def starts(outcomes, seconds):
    """Each takes so many seconds, and one that fails leaves a process behind."""
    clock, left = mock.Mock(monotonic=mock.Mock(return_value=0.0)), []

    def joined(_):
        clock.monotonic.return_value += seconds
        if error := next(outcomes):
            left.append(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"]))
        return error

    settings = mock.Mock(return_value=contextlib.nullcontext(("folder", {})))
    with mock.patch.multiple(
        cluster,
        _joined=joined,
        time=clock,
        janitor=mock.MagicMock(),
        _leave=mock.Mock(),
        private_settings=settings,
    ):
        yield left
    assert all(process.wait(10) for process in left)


def test_a_slow_one_is_cleared_away_and_tried_again():
    warnings = []
    with starts(iter([LATE] * 5 + [None]), 31), cluster.connect(None, 1, warn=warnings.append):
        assert len(warnings) == 5 and LATE in warnings[0]


@pytest.mark.parametrize(("seconds", "tries"), [(31, 4), (1, 3)])
def test_it_is_given_up_after_the_timeout_or_three_quick_failures(seconds, tries):
    with (
        starts(itertools.repeat(LATE), seconds) as left,
        pytest.raises(RunError, match="--workers 0 runs without"),
    ):
        cluster.connect(None, 1, patience=100, warn=print).__enter__()
    assert len(left) == tries
