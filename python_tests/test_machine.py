"""Control groups and ulimit, and files too large for either."""

import os
import resource
import subprocess

import pytest

from helpers import MEETCUDA
from meetcuda import machine

GROUPS = {
    "version 2": {
        "membership": "0::/job/step",
        "job/step/cpu.max": "max 100000",
        "job/cpu.max": "50000 100000",
        "job/step/memory.max": "max",
        "job/memory.max": "1000",
        "job/memory.current": "700",
        "job/memory.stat": "anon 600\ninactive_file 100",
    },
    "version 1": {
        "membership": "3:cpu,cpuacct:/job\n2:memory:/job",
        "cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
        "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        "memory/job/memory.limit_in_bytes": "1000",
        "memory/job/memory.usage_in_bytes": "700",
        "memory/job/memory.stat": "inactive_file 0\ntotal_inactive_file 100",
    },
}


@pytest.mark.parametrize("version", GROUPS)
def test_a_control_group_limits_cores_and_memory(version, tmp_path, monkeypatch):
    for name, text in GROUPS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    assert (machine.core_count(), machine.available_memory()) == (1, 400)


ABSURD = {
    "deep.toml": (lambda: "block = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
    "dotted.toml": (lambda: "a." * 500_000 + "a = 1", "nested too deeply"),
    "long.toml": (lambda: "[[block]]\n" * 10**6, "limit of"),
    "digits.toml": (lambda: "block = " + "9" * 10**5, "not valid TOML"),
    "rows.csv": (lambda: "event,isi\n" + "A,30\n" * 10**7, "limit of"),
    "columns.csv": (lambda: "event,isi" + ",x" * 10**6 + "\nA,30", "limit"),
    "blocks.csv": (lambda: "trials,p_A,isi_A\n" + "1,1,30\n" * 200_000, "limit of"),
    "memory.csv": (lambda: "trials,p_A,isi_A\n1000000,1,30", "GB is available"),
}


@pytest.mark.parametrize("name", ABSURD)
@pytest.mark.slow
def test_an_absurd_file_gets_one_line_under_ulimit(name, tmp_path):
    content, message = ABSURD[name]
    (tmp_path / name).write_text(content())
    done = subprocess.run(
        [*MEETCUDA, "run", name, "--seeds", "0-3", "--out", "a.nc"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2),
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr[-1000:]
    assert message in done.stderr
