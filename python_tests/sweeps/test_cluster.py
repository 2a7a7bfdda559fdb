"""A real scheduler and two worker processes, all on 127.0.0.1."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest
import xarray as xr
from distributed import Client

import meetcuda
from helpers import QUICK, quick_blocks, wait_until

GRID = {
    "schedules": [quick_blocks(1500)],
    "seeds": "0-5",
    "params": QUICK,
    "grid": {"inhibitory_a_max": [0.15, 0.2, 0.25, 9]},
}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:

        def start(name, *arguments):
            # Each has a folder of its own, as on machines that share no disk.
            (home := tmp_path / name).mkdir()
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            process = subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        file = tmp_path / "scheduler" / "address.json"
        scheduler = start("scheduler", "scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"), scheduler)
        address = json.loads(file.read_text())["address"]
        workers = [start(n, "worker", address, "--no-nanny", "--nthreads", "1") for n in "ab"]
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield address, client, workers


def test_a_killed_worker_changes_no_bit(cluster, tmp_path, monkeypatch):
    address, client, workers = cluster
    killed_at = []

    def kill_one(done, total):
        if done >= total / 4 and not killed_at:
            workers[0].kill()
            killed_at.append(done / total)

    monkeypatch.chdir(tmp_path)
    meetcuda.sweep(GRID, "remote", scheduler=address, progress=kill_one)
    meetcuda.sweep(GRID, "local")
    assert killed_at[0] < 0.5
    assert len(client.nthreads()) == 1
    remote = meetcuda.open_sweep("remote")
    assert set(remote.status.values.flat) == {"done", "diverged"}
    xr.testing.assert_identical(remote, meetcuda.open_sweep("local"))

    more = meetcuda.sweep(GRID | {"seeds": "0-6"}, "remote", scheduler=client)
    assert (more.status != "missing").all()
    assert client.status == "running", "the caller's client stays open"
    with pytest.raises(meetcuda.BackendError, match=r"the worker .* cannot run this sweep"):
        meetcuda.sweep(GRID | {"seeds": 7}, "remote", scheduler=client, backend="cuda:99")


def test_an_unreachable_scheduler_fails_clearly(tmp_path):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
    with pytest.raises(meetcuda.BackendError, match=f"cannot reach a Dask scheduler at {address}"):
        meetcuda.sweep(GRID, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()
