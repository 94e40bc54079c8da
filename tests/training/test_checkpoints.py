import shutil
import subprocess

import numpy as np
import pytest

from sbto_dist.errors import InputError, RunError
from sbto_dist.training import checkpoints
from sbto_dist.training.checkpoints import Checkpoints
from sbto_dist.training.folder import RunFolder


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


@pytest.mark.parametrize("damage", [empty, truncate, flip])
def test_a_damaged_newest_checkpoint_falls_back_to_the_one_before(tmp_path, damage):
    store, warnings = Checkpoints(tmp_path), []
    for epoch in (1, 2, 3):
        store.save(epoch, state(epoch), keep=2)
    assert store.steps() == [2, 3]
    damage(tmp_path / "3")
    np.testing.assert_equal(store.newest(warnings.append), state(2))
    assert len(warnings) == 1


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
