import errno
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import meetcuda
from helpers import QUICK, assert_same_bits, contents, quick_blocks, quick_run, wait_until
from meetcuda import InputError
from meetcuda.storage.arrays import load_facts
from meetcuda.storage.formats import CHECKPOINT

LONG = {
    "seeds": [0, 1],
    "rule": "force",
    "params": QUICK | {"noise_sd": 1, "forgetting": 0.999},
}
TRIALS = 20_000


class StopError(Exception):
    pass


def start(folder, every=0, prelude=""):
    code = f"""
{prelude}
from meetcuda import Block, Recording, run
run({quick_blocks(TRIALS)}, **{LONG}, checkpoint={str(folder)!r}, checkpoint_every={every},
    progress=lambda done, total: open({str(folder)!r} + '.progress', 'a').write('.'))
"""
    return subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL)


def saved(folder):
    return sum(load_facts(path, CHECKPOINT)["done"] for path in folder.glob("*.state.*"))


def resume(folder):
    reports = []
    options = {"checkpoint": folder, "progress": lambda done, total: reports.append(done)}
    return meetcuda.run(quick_blocks(TRIALS), **LONG, **options), reports[0]


@pytest.fixture(scope="module")
def unbroken():
    return meetcuda.run(quick_blocks(TRIALS), **LONG)


@pytest.fixture
def partial(tmp_path):
    """A checkpoint of quick_run(300), stopped after 100 trials."""

    def stop(done, total):
        if done:
            raise StopError

    with pytest.raises(StopError):
        quick_run(300, checkpoint=tmp_path / "saves", progress=stop)
    return tmp_path / "saves"


@pytest.mark.slow
def test_sigkill_at_random_moments(tmp_path, unbroken):
    folder, pause = tmp_path / "saves", random.Random(0)
    for _ in range(4):
        before = saved(folder)
        with start(folder) as child:
            wait_until(lambda before=before: saved(folder) > before, child)
            time.sleep(pause.uniform(0, 0.05))
            child.kill()
    result, skipped = resume(folder)
    assert 0 < skipped < 2 * TRIALS
    assert_same_bits(result, unbroken)


@pytest.mark.parametrize("victim", ["state", "trials-to"])
@pytest.mark.slow
def test_sigkill_in_the_middle_of_a_save(tmp_path, unbroken, victim):
    prelude = f"""
import os, pathlib
def replace(self, to, calls=[], real=pathlib.Path.replace):
    calls += [1] * ({victim!r} in to.name)
    if len(calls) == 5:
        os.truncate(self, 100)
        os.kill(os.getpid(), 9)
    return real(self, to)
pathlib.Path.replace = replace
"""
    folder = tmp_path / "saves"
    assert start(folder, prelude=prelude).wait(120) == -signal.SIGKILL
    assert list(folder.glob(".*.unfinished"))
    result, skipped = resume(folder)
    assert skipped > 0
    assert_same_bits(result, unbroken)
    assert not list(folder.glob(".*.unfinished"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_saves_and_a_second_process_is_kept_out(tmp_path, unbroken, number):
    folder, progress = tmp_path / "saves", tmp_path / "saves.progress"
    with start(folder, every=3600) as child:
        wait_until(lambda: progress.exists() and progress.stat().st_size > 2, child)
        child.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(InputError, match="in use by another meetcuda process"):
                resume(folder)
            assert saved(folder) == 0
        finally:
            child.send_signal(number)
            child.send_signal(signal.SIGCONT)
        assert child.wait(60) != 0
    result, skipped = resume(folder)
    assert skipped > 0
    assert_same_bits(result, unbroken)


def test_another_backend_resumes_it(partial, native):
    assert_same_bits(quick_run(300, checkpoint=partial, backend=native), quick_run(300))


def refused_untouched(folder, message, **options):
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        quick_run(**{"trials": 300, "checkpoint": folder} | options)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["checkpoint.json", "*.state.*", "*.trials-to-*"])
@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:-1] + b"\x55"])
def test_a_damaged_file_is_named(partial, name, damage):
    (path,) = partial.glob(name)
    path.write_bytes(damage(path.read_bytes()))
    refused_untouched(partial, f"{path.name} is truncated")


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"rule": "force"}, "rule"),
        ({"params": {"bias_mean": 2}}, "bias_mean"),
        ({"seeds": [0, 1]}, "seeds"),
        ({"trials": 301}, "schedule"),
        ({"record": meetcuda.Recording(spikes=True)}, "record spikes"),
    ],
)
def test_other_settings_are_named(partial, options, name):
    refused_untouched(partial, rf"made with other settings \({name}\)", **options)


def test_foreign_files_are_left_alone(partial, tmp_path):
    quick_run(rule="single", checkpoint=tmp_path / "other")
    shutil.copy(next((tmp_path / "other").glob("*.state.*")), partial)
    refused_untouched(partial, "belongs to another run")
    refused_untouched(tmp_path, "holds other files and is not a meetcuda checkpoint")


def test_a_full_disk_leaves_the_last_good_checkpoint(partial, monkeypatch):
    def fill_up(path, content):
        with path.open("wb") as file:
            file.write(content[:10])
        raise OSError(errno.ENOSPC, "full")

    before = contents(partial)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_up)
        with pytest.raises(meetcuda.StorageError, match="No space left on device"):
            quick_run(300, checkpoint=partial, checkpoint_every=0)
    assert contents(partial) == before
    assert_same_bits(quick_run(300, checkpoint=partial), quick_run(300))
