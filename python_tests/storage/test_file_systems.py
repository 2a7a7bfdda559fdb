"""Clusters' file systems, and files that others hold or own."""

import errno
import fcntl
import os
import stat

import pytest

import meetcuda
from helpers import assert_same_bits, contents, quick_run


def failing(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP])
def test_without_locks_or_fsync(tmp_path, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    result = quick_run(checkpoint=tmp_path / "saves")
    meetcuda.save_result(result, tmp_path / "a.nc")
    assert_same_bits(meetcuda.load_result(tmp_path / "a.nc"), result)


def test_a_failed_fsync_of_the_data_is_still_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(meetcuda.StorageError):
        meetcuda.save_result(quick_run(), tmp_path / "a.nc")
    assert contents(tmp_path) == {}


def test_a_held_file_is_called_locked(tmp_path):
    meetcuda.save_result(quick_run(), tmp_path / "a.nc")
    with (tmp_path / "a.nc").open("ab") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(meetcuda.InputError, match="locked by another program"):
            meetcuda.load_result(tmp_path / "a.nc")


def test_overwriting_keeps_permissions_group_and_link(tmp_path):
    (target := tmp_path / "a.nc").touch()
    (link := tmp_path / "link.nc").symlink_to(target)
    group = 1234 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown(target, -1, group)
    target.chmod(0o640)
    os.utime(target, (0, 0))
    meetcuda.save_result(quick_run(), link, overwrite=True)
    status = target.stat()
    assert (stat.S_IMODE(status.st_mode), status.st_gid, link.is_symlink()) == (0o640, group, True)
    assert status.st_mtime > 0


@pytest.mark.parametrize(
    ("first", "second"),
    [("reference:float64", "cpu"), ("reference", "cpu"), ("cpu", "reference:float64")],
)
def test_a_checkpoint_is_not_resumed_with_other_rounding(tmp_path, first, second):
    result = quick_run(1, backend=first, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(meetcuda.InputError, match="rounds differently"):
        quick_run(1, backend=second, checkpoint=tmp_path)
    assert contents(tmp_path) == before
    assert_same_bits(quick_run(1, backend=first, checkpoint=tmp_path), result)
