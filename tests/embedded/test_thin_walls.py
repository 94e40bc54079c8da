"""From starts that are close to thin walls, no plan that is called feasible touches one: in Python, and from C."""

import shutil

import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.plan import instants
from tests import thin_walls
from tests.embedded.from_c import asked, built, constants, stack_used
from tests.thin_walls import ROUNDING, Cart, Puck

pytestmark = [pytest.mark.xdist_group("thin walls"), pytest.mark.filterwarnings("ignore::UserWarning")]
TOUCHED = instants.Window(0, 0.0, 1.0, 1, 0.0, False)


@pytest.fixture(scope="module", params=[Puck, pytest.param(Cart, marks=pytest.mark.slow)])
def trained(request):
    kind = request.param
    return kind, sbto.learn(sbto.Family(kind.build, kind.draw), epochs=3), thin_walls.queries(kind, 200, 0)


def test_a_planner_gives_no_plan_that_touches_and_searches_where_its_draws_fail(trained):
    kind, planner, queries = trained
    found = [thin_walls.gaps_in_python(kind, planner, query, fallback=False) for query in queries]
    assert sum(map(bool, found)) > 40 and min(np.concatenate(found)) > -ROUNDING
    failed = [query for query, gaps in zip(queries, found, strict=True) if not gaps]
    for query in [query for query in failed if thin_walls.possible(kind, query)][:2]:
        assert min(thin_walls.gaps_in_python(kind, planner, query)) > -ROUNDING


def test_draws_that_fail_the_check_alone_are_a_failure_like_any_other(trained, monkeypatch):
    kind, planner, queries = trained
    query = next(each for each in queries if thin_walls.gaps_in_python(kind, planner, each, fallback=False))
    monkeypatch.setattr(instants, "_compiled_sweep", lambda *_: TOUCHED)
    with pytest.raises(sbto.ProblemError, match="the fallback is off"):
        planner.plan(query, fallback=False)


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs cc")
def test_c_gives_no_plan_that_touches_and_needs_little_stack(trained, tmp_path):
    kind, planner, queries = trained
    program, rows = built(planner.export(tmp_path).folder), thin_walls.rows(queries)
    gaps = thin_walls.gaps_from_c(kind, asked(program, rows), queries)
    possible = np.array([thin_walls.possible(kind, query) for query in queries])
    assert np.isfinite(gaps).sum() > 40 and np.nanmin(gaps) > -ROUNDING
    assert (~possible).sum() > 10 and np.isnan(gaps[~possible]).all()
    assert stack_used(program, rows) <= constants(tmp_path)["STACK_SIZE"] < 32_000


@pytest.mark.slow
def test_an_export_that_gives_a_false_plan_writes_nothing(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(instants, "_compiled_sweep", lambda *_: TOUCHED)
    with pytest.raises(
        sbto.RunError, match="break constraint 'Clear' between their points, so nothing was written"
    ):
        trained[1].export(tmp_path / "new")
    assert not any(tmp_path.iterdir())
