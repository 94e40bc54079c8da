"""A robot learns."""

from dataclasses import asdict

import pytest

import sbto_dist as sbto
from sbto_dist.runs.config_files import resolve
from sbto_dist.runs.recipe import Recipe, build_problem
from sbto_dist.tasks.suite import DURATION


@pytest.mark.slow
@pytest.mark.xdist_group("robots")
def test_a_short_run_teaches_the_cheetah_to_run():
    def speeds(epochs):
        config = resolve("cheetah", {"epochs": epochs, "samples": 64}).config
        result = sbto.solve(build_problem(Recipe(config.task)), config=asdict(config))
        assert result.feasible.all()
        return (result.states[:, -1, 0] - result.states[:, 0, 0]) / DURATION

    untrained, trained = speeds(0), speeds(200)
    assert trained.mean() > untrained.max() + 1
