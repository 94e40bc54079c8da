"""A CSV of queries, and a map, as people save them."""

import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.runs.queries import read_queries
from sbto_dist.runs.task_files import parse_map

COLUMNS = ["goal_0", "goal_1", "mass"]
EXPECTED = [[1.5, -2.0, 3.0], [0.125, 1000.0, 6.25]]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "q.csv").write_bytes(text.encode(encoding))
    return [row.values for row in read_queries(tmp_path / "q.csv", COLUMNS)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "goal_0,goal_1,mass\n1.5,-2,3\n0.125,1e3,6.25",
        "goal_0;goal_1;mass\r\n1,5;-2;3\r\n0,125;1000;6,25\r\n",
        'goal_0,goal_1,mass\n"1,5",-2,3\n"0,125",1000,"6,25"\n',
        "sep=|\nMass|Goal 1|GOAL_0\n3|-2|1.5\n6.25|1000|.125\n",
        "Requêtes, 2026;;\n;;\n\ngoal_0\tgoal_1\tmass\t\n1.5\t-2\t3\t\n\t\t\n0.125\t1000\t6.25\t\n",
        ',name,goal[0],goal[1],mass\n0,a, 1.5 ,\'-2,+3\n1,"b, c",0.125,1000,6.25\n',
        "goal_0   goal_1  mass\n1.5   -2  3\n0.125  1000  6.25\n",
    ],
)
def test_the_same_queries_however_they_are_saved(tmp_path, text, encoding):
    np.testing.assert_array_equal(read(tmp_path, text, encoding), EXPECTED)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1;1,250;3", "may mark decimals or thousands"),
        ("1,5;1.250;3", "may mark decimals or thousands"),
        ("1;nan;3", "goal_1 is 'nan'"),
        ("1;1e999;3", "not a finite number"),
        ("1;2", "mass is empty"),
        ("1;2;3;4", "more cells than the header's 3"),
    ],
)
def test_a_bad_row_says_why_and_spares_the_others(tmp_path, rows, message):
    bad, good = read(tmp_path, f"goal_0;goal_1;mass\n{rows}\n7;8;9\n")
    assert message in bad and good.tolist() == [7, 8, 9]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n", "no header"),
        ("goal_0,goal_1\n1,2\n", "no columns named mass"),
        ("goal_0,goal_1,mass,Mass\n1,2,3,4\n", "2 columns named mass"),
        ("goal_0,goal_1,mass\n", "no query"),
    ],
)
def test_a_wrong_header_is_named(tmp_path, text, message):
    with pytest.raises(sbto.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\n1;1;0\n0;1;0\n",
        "My maze no. 1\n\n##.\n.#.\n",
        "Level 1,,\n1,1,0\n0,1,0\n",
        "1,0;1,0;0,0\n0,0;1,0;0,0\n",
    ],
)
def test_a_map_may_have_a_title_or_a_separator_line(text):
    assert parse_map(text, "a map") == "##.\n.#.\n"


@pytest.mark.parametrize("first", ["NaN,1,0", "#abc#", "#x."])
def test_a_first_row_with_a_slip_is_not_taken_for_a_title(first):
    with pytest.raises(sbto.ProblemError, match="line 1"):
        parse_map(f"{first}\n0,1,0\n", "a map")
