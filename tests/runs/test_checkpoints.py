import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sbto_dist.errors import InputError, RunError
from sbto_dist.runs import checkpoints
from sbto_dist.runs.checkpoints import Checkpoints
from sbto_dist.runs.folder import RunFolder
from tests.support import ROOT, contents


def state(epoch, size=20_000):
    return {
        "epoch": np.array(epoch),
        "fits": {"weights": np.random.default_rng(epoch).random(size)},
        "none": {},
    }


def largest(folder):
    return max((path for path in folder.rglob("*") if path.is_file()), key=lambda path: path.stat().st_size)


def empty(folder):
    shutil.rmtree(folder)
    folder.mkdir()


def truncate(folder):
    largest(folder).write_bytes(largest(folder).read_bytes()[:1000])


def flip(folder):
    data = bytearray(largest(folder).read_bytes())
    data[len(data) // 2] ^= 1
    largest(folder).write_bytes(data)


def lose(folder):
    largest(folder).unlink()


def garble_index(folder):
    (folder / "manifest.ocdbt").write_bytes((folder / "manifest.ocdbt").read_bytes()[:-3])


def garble_metadata(folder):
    (folder / "_METADATA").write_bytes((folder / "_METADATA").read_bytes()[:50])


@pytest.fixture(params=["with checksums", "as released"])
def store(request, tmp_path):
    store = Checkpoints(tmp_path)
    for epoch in (1, 2, 3):
        store.save(epoch, state(epoch), keep=2)
        if request.param == "as released":
            (tmp_path / str(epoch) / checkpoints.CHECKSUMS).unlink()
    assert store.steps() == [2, 3]
    return store


@pytest.mark.parametrize("damage", [empty, truncate, flip, lose, garble_index, garble_metadata])
def test_a_damaged_newest_checkpoint_falls_back_to_the_one_before(store, damage):
    warnings = []
    damage(store.folder / "3")
    before = contents(store.folder)
    np.testing.assert_equal(store.newest(warnings.append), state(2))
    assert len(warnings) == 1 and contents(store.folder) == before
    store.newest(print, set_aside=True)
    assert sorted(os.listdir(store.folder)) == ["2", "damaged-3"]


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("number", [errno.EACCES, errno.EMFILE, errno.EIO])
@pytest.mark.parametrize(
    "call", ["pathlib.Path.read_bytes", "os.listdir", "orbax.checkpoint.PyTreeCheckpointer.restore"]
)
def test_a_passing_error_is_named_and_renames_nothing(store, monkeypatch, call, number):
    with monkeypatch.context() as patch:
        patch.setattr(call, failing(OSError(number, os.strerror(number))))
        with pytest.raises(RunError, match=os.strerror(number)):
            store.newest(pytest.fail, set_aside=True)
    np.testing.assert_equal(store.newest(pytest.fail), state(3))


def test_a_broken_orbax_is_not_taken_for_damage(store, monkeypatch):
    monkeypatch.setattr("orbax.checkpoint.PyTreeCheckpointer.restore", failing(TypeError("changed")))
    with pytest.raises(RunError, match="changed"):
        store.newest(pytest.fail, set_aside=True)
    assert store.steps() == [2, 3]


STARVED = """
import os, resource, sys
from pathlib import Path
from sbto_dist.errors import RunError
from sbto_dist.runs.checkpoints import Checkpoints

store, most = Checkpoints(Path(sys.argv[1])), resource.getrlimit(resource.RLIMIT_NOFILE)[1]
store.newest(sys.exit)
for spare in range(24):
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    os.close(lowest_free := os.dup(1))
    resource.setrlimit(resource.RLIMIT_NOFILE, (lowest_free + spare, most))
    try:
        print(store.newest(sys.exit, set_aside=True)["epoch"])
    except RunError as error:
        print(error)
"""


def test_running_out_of_open_files_at_any_point_renames_nothing(store):
    command = [sys.executable, "-c", STARVED, store.folder]
    lines = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.splitlines()
    assert "Too many open files" in lines[0] and "3" in lines
    assert store.steps() == [2, 3]


@pytest.mark.parametrize("name", ["trial [2]", "a*", "b?", "{c,d}", "100%25 %s", "größe 試", "a#b|c:d"])
def test_a_checkpoint_comes_back_from_a_folder_of_any_name(tmp_path, name):
    Checkpoints(tmp_path / name).save(1, state(1), keep=1)
    np.testing.assert_equal(Checkpoints(tmp_path / name).newest(pytest.fail), state(1))


def test_a_failed_read_leaves_a_finished_run_finished(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path / "run")
    folder = RunFolder(tmp_path / "run")
    config = folder.config()
    monkeypatch.setattr(Path, "read_bytes", failing(OSError(errno.EIO, os.strerror(errno.EIO))))
    with (
        pytest.raises(RunError, match="could not read"),
        folder.open("problem", config, folder.recipe(config), True),
    ):
        pass
    assert (folder.path / "summary.json").exists()


def test_a_full_disk_spares_the_earlier_checkpoint(tmp_path):
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", tmp_path], capture_output=True
    ).returncode:
        pytest.skip("mounting a small file system needs root")
    try:
        store = Checkpoints(tmp_path)
        store.save(1, state(1), keep=1)
        with pytest.raises(RunError, match=r"the disk is full.*resumed"):
            store.save(2, state(2, size=500_000), keep=1)
        np.testing.assert_equal(store.newest(print), state(1))
        store.save(2, state(2), keep=1)
        assert store.steps() == [2]
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_newer_format_is_refused_and_kept(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT_VERSION", 99)
        Checkpoints(tmp_path).save(1, state(1), keep=1)
    with pytest.raises(InputError, match="format version 99"):
        Checkpoints(tmp_path).newest(print, set_aside=True)
    assert Checkpoints(tmp_path).steps() == [1]


def test_a_folder_that_the_learner_cannot_see_is_refused(tmp_path):
    held, elsewhere = RunFolder(tmp_path / "driver"), RunFolder(tmp_path / "node")
    with held.hold():
        held.confirm_visible()
        elsewhere.token = held.token
        with pytest.raises(InputError, match="cannot see"):
            elsewhere.confirm_visible()
