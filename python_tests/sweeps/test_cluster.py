"""A real scheduler and two worker processes, all on 127.0.0.1."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import meetcuda
from helpers import QUICK, quick_blocks, wait_until

pytestmark = pytest.mark.slow

GRID = {
    "schedules": [quick_blocks(1500)],
    "seeds": "0-5",
    "params": QUICK,
    "grid": {"inhibitory_a_max": [0.15, 0.2, 0.25, 9]},
}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


SMALL = {"schedules": [quick_blocks()], "seeds": "0-7", "params": QUICK}


@pytest.fixture
def scheduler(tmp_path):
    """Its address, and a function that starts a worker with some modules of its own."""
    with ExitStack() as stack:

        def start(name, *arguments, **modules):
            # Each has a folder of its own, as on machines that share no disk.
            (home := tmp_path / name).mkdir()
            for module, code in modules.items():
                (home / f"{module}.py").write_text(code)
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *LOOPBACK],
                cwd=home,
                env=os.environ | {"PYTHONPATH": str(home)},
                stderr=subprocess.DEVNULL,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        def worker(name, **modules):
            return start(name, "worker", address, "--no-nanny", "--nthreads", "1", **modules)

        file = tmp_path / "scheduler" / "address.json"
        process = start("scheduler", "scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"), process)
        address = json.loads(file.read_text())["address"]
        yield address, worker


@pytest.fixture
def cluster(scheduler):
    address, worker = scheduler
    workers = [worker(name) for name in "ab"]
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        yield address, client, workers


def test_a_worker_that_joins_late_is_checked_for_its_version(scheduler, tmp_path):
    address, worker = scheduler
    workers = [worker("first")]

    def swap(done, total):
        if done and len(workers) == 1:
            workers[0].kill()
            code = "import meetcuda.version as v; v.__version__ = '9.9'"
            workers.append(worker("second", sitecustomize=code))

    with pytest.raises(meetcuda.BackendError, match=r"meetcuda 9\.9"):
        meetcuda.sweep(SMALL, tmp_path / "out", scheduler=address, progress=swap)


def test_a_worker_whose_torch_is_broken_is_reported(scheduler, tmp_path):
    address, worker = scheduler
    worker("broken", torch="raise OSError('libcudnn.so.9: cannot open shared object file')")
    with pytest.raises(meetcuda.BackendError, match="libcudnn"):
        meetcuda.sweep(SMALL, tmp_path / "out", scheduler=address)


def test_an_adaptive_cluster_starts_its_first_worker(tmp_path):
    addresses = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", **addresses}
    with (
        LocalCluster(n_workers=0, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        local.adapt(minimum=0, maximum=1)
        assert (meetcuda.sweep(SMALL, tmp_path, scheduler=client).status == "done").all()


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
