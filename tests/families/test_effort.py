"""Training goes where the draws fail."""

import pytest

from sbto_dist.config import Config
from sbto_dist.learning.family import effort
from sbto_dist.runs.config_files import configure


def share(infeasible, poor, config=Config()):  # noqa: B008
    failures = effort.Failures()
    for _ in range(50):
        failures = failures.after(infeasible, poor, 50)
    return effort.retracting(config, failures)


def test_infeasible_draws_are_retracted_and_poor_routes_are_visited():
    assert effort.retracting(Config(), effort.Failures()) > 0.95
    assert share(20, 0) > 0.95 > share(20, 5) > share(0, 0) > share(1, 5) > 0.05 > share(0, 5)


@pytest.mark.parametrize(("matching", "expected"), [("bridge", 0), ("adjoint", 1)])
def test_one_regression_alone_ignores_the_failures(matching, expected):
    config = configure(Config(), {"family.matching": matching})
    assert share(20, 0, config) == share(0, 20, config) == expected
    assert effort.visits(config, expected) > 0 and effort.anchors(config, expected) > 0
    assert (effort.retractions(config, expected) > 0) == expected
