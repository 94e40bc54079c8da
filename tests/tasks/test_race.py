"""The race, and its files of waypoints."""

import numpy as np
import pytest

import sbto_dist as sbto
from jobs.cli import main
from sbto_dist.runs.task_files import parse_track
from sbto_dist.tasks import race
from tests.tasks.race_replay import flown


@pytest.mark.parametrize(
    "text",
    [
        "0 0 1\n2.5 -1 1\n",
        "x,y,z\r\n0,0,1\r\n\r\n2.5,-1,1",
        "# a note, of three, words\n0, 0, 1\n2.5, -1, 1,\n",
        "sep=;\nX (m);Y (m);Z (m)\n0;0;1\n2,5;\N{MINUS SIGN}1;1\n",
        '"0"\t0\t1\n2.5\t-1\t1e0\n',
    ],
)
def test_a_track_as_people_save_it(text):
    assert parse_track(text, "file") == "0.0 0.0 1.0\n2.5 -1.0 1.0\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0 1\n1 1\n", "line 2: a point has 3 numbers, not 2"),
        ("0,0,1\n1,nan,1\n", "line 2: a coordinate is 'nan'"),
        ("0,0,1\n#N/A,1,1\n2,2,2", "line 2: a coordinate is '#N/A'"),
        ("y,x,z\n0,0,1\n1,1,1\n", "the columns must be x, y and z"),
        ("0 0 1\n", "needs a start and a finish"),
    ],
)
def test_a_wrong_track_is_named(text, message):
    with pytest.raises(sbto.ProblemError, match=message):
        parse_track(text, "file")


def assert_flies(result, points):
    found = flown(result, points)
    assert found.defect < 1e-3 and found.miss <= 0.3 and found.turn <= 1 and min(found.thrust) >= 0
    assert max(found.thrust) <= 6.879 and np.abs(result.states[result.best, -1, [3, 4, 5, 7, 8]]).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("command", ["solve", "train"])
def test_the_split_s_is_flown_within_half_a_percent_of_its_optimum(tmp_path, command):
    assert main([command, "race", "--workers", "0", "--out", str(tmp_path / "run")]) == 0
    result = sbto.load(tmp_path / "run").result
    assert 17.5 < result.times[result.best, -1] <= 17.65
    assert_flies(result, race.SPLIT_S)


@pytest.mark.slow
def test_a_track_from_a_file(tmp_path):
    points = np.array([[0, 0, 1], [3, 0, 1], [3, 0.4, 1], [20, 5, 8], [0, 0, 1]])
    np.savetxt(tmp_path / "track.csv", points, delimiter=",")
    track = f"task.track={tmp_path / 'track.csv'}"
    assert main(["solve", "race", "--set", track, "--workers", "0", "--out", str(tmp_path / "run")]) == 0
    assert_flies(sbto.load(tmp_path / "run").result, points)
