"""A CSV of queries, and a map, as people save them."""

import csv

import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.runs import answers, queries, tables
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
        "goal_0,goal_1,mass\n# light\n1.5,-2,3\n########\n#heavy,,\n#-----\n0.125,1000,6.25\n",
        'goal_0,goal_1,mass,note\n1.5,-2,3,"two ""long""\nlines, 1" \n0.125,1000,6.25,a 12" box\n',
        'goal_0;goal_1;mass;note\n1.5;-2;3;a, "b\n0.125;1000;6.25;"c" d\n',
        'note,goal_0,goal_1,mass\n"two\nlines",1.5,-2,3\n,0.125,1000,6.25\n',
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
        *[(f"1;{cell};3", f"goal_1 is '{cell}'") for cell in ("10³", "10⁻³", "1₂", "1½", "①", "2⒈")],
        *[
            (f"{cell};;", f"goal_0 is '{cell}'")
            for cell in ("#N/A", "#DIV/0!", "#NAME?", "#NV", "#¡REF!", "####")
        ],
        ("#n/a", "goal_0 is '#n/a'"),
        ("1;2;3;4", "more cells than the header's 3"),
    ],
)
def test_a_bad_row_says_why_and_spares_the_others(tmp_path, rows, message):
    bad, good = read(tmp_path, f"goal_0;goal_1;mass\n{rows}\n7;8;9\n")
    assert message in bad and good.tolist() == [7, 8, 9]


def test_signs_that_differ_only_in_looks_are_read(tmp_path):
    row = "\N{FULLWIDTH DIGIT ONE}\N{FULLWIDTH FULL STOP}5,\N{MINUS SIGN}2\N{NO-BREAK SPACE},\N{ZERO WIDTH SPACE}3"
    np.testing.assert_array_equal(read(tmp_path, f"goal_0,goal_1,mass\n{row}"), EXPECTED[:1])


@pytest.mark.parametrize(
    "later", ["", "\n", "\n4,5,6,x\n", '\n4,5,6,"x"\n', '\n4,5,6,x\n7,8,9,12"\n', '\n4,5,6,"']
)
def test_an_open_quotation_mark_is_named_wherever_it_ends(tmp_path, later):
    with pytest.raises(sbto.InputError, match="line 4: a quotation mark is left open"):
        read(tmp_path, f'goal_0,goal_1,mass,note\n1,2,3,"a\nb"\n1,2,3,"big box{later}')


def test_a_file_need_be_well_formed_only_under_its_own_separator(tmp_path):
    """Parted by spaces, its second line opens a cell that is longer than the reader allows."""
    text = 'goal_0,goal_1,mass,note\n1,2,3,a "b\n' + f"4,5,6,{'c' * 1000}\n" * 200
    assert len(read(tmp_path, text)) == 201


def test_a_long_cell_is_refused_in_a_short_message(tmp_path):
    """Trying each way to part the digits would take days."""
    with pytest.raises(ValueError, match=r"^is .{30}, which is not a finite number"):
        tables.number("1" * 3_000_000 + "x", set())
    with pytest.raises(sbto.InputError, match="line 2: a cell has more than 131,072 characters"):
        read(tmp_path, f"goal_0,goal_1,mass\n1,2,{'3' * 200_000}\n")


def test_too_many_queries_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(queries, "MOST_QUERIES", 2)
    assert len(read(tmp_path, "goal_0,goal_1,mass\n" + "1,2,3\n" * 2)) == 2
    with pytest.raises(sbto.InputError, match="limit of 2 queries"):
        read(tmp_path, "goal_0,goal_1,mass\n" + "1,2,3\n" * 3)


def test_the_output_names_the_line_of_each_query(tmp_path):
    numbers = np.zeros(1)
    plan = sbto.Result(
        np.zeros((1, 2, 1)),
        np.zeros((1, 1, 1)),
        numbers,
        numbers,
        numbers == 0,
        numbers,
        0,
        {"fallback": False, "warnings": []},
    )
    commission, rows = (
        answers.Commission(True, True, (1, 1, 1)),
        [queries.Row(4, "bad"), queries.Row(9, numbers)],
    )
    pieces = [answers.piece_of(commission, i, [rows[i]], [answer]) for i, answer in enumerate(["bad", plan])]
    answers.write_answers(tmp_path / "out.csv", commission, pieces)
    table = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert [(row["query"], row["line"]) for row in table] == [("0", "4"), ("1", "9"), ("1", "9")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n", "no header"),
        ('"A title\ngoal_0,goal_1,mass\n1,2,3\n', "line 1: a quotation mark is left open"),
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
