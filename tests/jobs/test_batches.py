"""Long jobs that go on from a journal, and a folder of requests."""

import csv
import json
from unittest import mock

import numpy as np
import pytest

from sbto_dist.journal import FolderJournal, key_of
from sbto_dist.runs.motions import Dispatcher, bookings_in
from tests import support
from tests.support import ROOT

ROBOT = ROOT / "tests/formats/samples/balls.urdf"
pytestmark = pytest.mark.xdist_group("batches")


def test_a_journal_gives_back_what_is_whole_and_removes_only_its_own(tmp_path):
    journal = FolderJournal(tmp_path / "journal")
    assert journal.read("a") is None and not journal.folder.exists()
    journal.write("a", {"x": np.arange(1000.0)})
    assert journal.read("a")["x"].sum() == 499500
    whole = (path := journal.folder / "a.piece").read_bytes()
    for damaged in (whole[:-30], whole[:900] + b"?" + whole[901:], b""):
        path.write_bytes(damaged)
        assert journal.read("a") is None
    (journal.folder / "notes.txt").touch()
    journal.clear()
    assert [path.name for path in journal.folder.iterdir()] == ["notes.txt"]
    assert len({key_of(part) for part in (1, 1.0, "1", [1, 1], np.ones(2, int), ["a", "b"], "ab")}) == 7


def write_request(path, goal):
    start = {"joint_state": {"name": ["pan", "elbow", "roll", "grip"], "position": [-0.8, 0, 0, 0.2]}}
    goals = [{"joint_constraints": [{"joint_name": "pan", "position": goal}]}]
    path.write_text(json.dumps({"start_state": start, "goal_constraints": goals}))


@pytest.fixture
def errands(tmp_path):
    """Two good requests, one that cannot be read, and one whose own scene has a ball on its goal."""
    (folder := tmp_path / "in").mkdir()
    ball = {"primitives": [{"type": 2, "dimensions": [0.3]}], "pose": {"position": [1, 0, 0]}}
    for name, goal in (("10", 0.8), ("2", 0.4), ("3", "=x"), ("4", 0.0)):
        write_request(folder / f"request{name}.yaml", goal)
        objects = {"collision_objects": [ball] * (name == "4")}
        (folder / f"scene{name}.yaml").write_text(json.dumps({"world": objects}))
    return ["motion", ROBOT, "--scene", folder, "--request", folder, "--out"]


@pytest.mark.slow
def test_a_folder_of_requests_keeps_its_order_and_goes_on_after_a_stop(command, errands, tmp_path):
    out, plan, asked = tmp_path / "out", Dispatcher.plan, []

    def stopped_at_the_third(self, key, booking):
        asked.append(booking.request.stem[7:])
        if len(asked) == 3:
            raise KeyboardInterrupt
        return plan(self, key, booking)

    out.mkdir()
    (out / "request4.csv").write_text("a motion for an earlier scene")
    with mock.patch.object(Dispatcher, "plan", stopped_at_the_third):
        assert "same command" in command(*errands, out, status=1)
        write_request(tmp_path / "in/request3.yaml", "=y")
        printed = command(*errands, out, status=2)
    assert asked == ["2", "3", "4", "3", "4", "10"]
    assert "2 of 4 requests have a motion" in printed and "request4.yaml: the goal is in contact" in printed
    assert sorted(path.name for path in out.iterdir()) == ["motions.csv", "request10.csv", "request2.csv"]
    table = list(csv.DictReader((out / "motions.csv").read_text().splitlines()))
    assert [row["motion"] for row in table] == ["request2.csv", "", "", "request10.csv"]
    files = [tmp_path / f"in/{kind}10.yaml" for kind in ("scene", "request")]
    command("motion", ROBOT, "--scene", files[0], "--request", files[1], "--out", "one.csv")
    assert (tmp_path / "one.csv").read_bytes() == (out / "request10.csv").read_bytes()
    assert np.loadtxt("one.csv", delimiter=",", skiprows=1)[-1, :2] == pytest.approx(
        [float(table[3]["duration"]), 0.8]
    )


@pytest.mark.slow
def test_a_folders_motions_are_messages_if_that_format_is_asked(command, errands, tmp_path):
    command(*errands, tmp_path / "out", "--format=json", status=2)
    message = json.loads((tmp_path / "out/request2.json").read_text())
    assert message["points"][-1]["positions"][0] == pytest.approx(0.4)
    assert not (tmp_path / "out/request2.csv").exists()


def test_requests_that_would_share_a_table_are_refused(tmp_path):
    for names, fault in (
        (["a.yaml", "A.yml"], "both"),
        (["motions.yaml"], "both"),
        (["a.txt"], "no request"),
    ):
        (folder := tmp_path / names[0][::-1]).mkdir()
        for name in names:
            (folder / name).touch()
        with pytest.raises(ValueError, match=fault):
            bookings_in(folder, tmp_path / "scene.yaml")


def test_a_worker_that_sees_other_files_plans_nothing(errands, tmp_path):
    dispatcher = Dispatcher((ROBOT, None, None), {}, {}, 0.01, ".csv")
    booking = bookings_in(*[tmp_path / "in"] * 2, ".csv")[0]
    booking.scene.write_text("{}")
    with pytest.raises(RuntimeError, match="every node mounts"):
        dispatcher.plan(dispatcher.key, booking)


@pytest.mark.slow
def test_two_workers_write_the_motions_of_none(errands, tmp_path):
    for workers in (0, 2):
        support.sbto(*errands, tmp_path / str(workers), "--workers", workers, status=2)
    none, two = ({path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in "02")
    assert none == two and len(two) == 3
