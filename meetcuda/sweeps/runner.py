"""`sweep`: runs what a grid still lacks, here or on a cluster."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from meetcuda.backends import check_backend_name
from meetcuda.errors import InputError
from meetcuda.meet.job import Job
from meetcuda.meet.workers import Workers
from meetcuda.simulation.threads import Progress
from meetcuda.storage.folders import claim
from meetcuda.storage.formats import SWEEP
from meetcuda.sweeps.cluster import Cluster
from meetcuda.sweeps.collect import open_sweep
from meetcuda.sweeps.grid import Grid, read_grid
from meetcuda.sweeps.store import RunStore


def sweep(
    grid: str | PathLike[str] | Mapping[str, Any],
    out: str | PathLike[str],
    *,
    backend: str = "auto",
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Make every run of a grid that the folder `out` does not hold yet.

    Args:
        grid: A TOML file, or a mapping with the same keys; the page on long runs lists them.
        out: The sweep's folder.
        scheduler: A Dask scheduler's address, or a `distributed.Client`. Local threads if None.
        backend: "auto", "cpu", "cuda" or "reference".
        threads: How many CPU threads to use; one a core if None.
        progress: Called with the trials done and the trials in all.

    Returns:
        The summary, with `end_rmse`, `status` and `failure` for each run. `open_sweep` gives more.

    Examples:
        >>> grid = {"schedules": "fig4a", "seeds": "0-1", "grid": {"n_neurons": [50, 100]}}
        >>> summary = meetcuda.sweep(grid, "sizes")
        >>> summary.end_rmse.shape
        (2, 1, 1, 2)
    """
    check_backend_name(backend)
    if scheduler is not None and threads is not None:
        raise InputError("threads is for local runs; on a cluster each worker has its own count")
    plan, folder = read_grid(grid if isinstance(grid, Mapping) else Path(grid)), Path(out)
    store = RunStore(folder)
    runs = trials = 0
    for job in store.missing(_distinct_jobs(plan)):
        runs, trials = runs + 1, trials + job.remaining

    with ExitStack() as stack:
        # Whatever can refuse does so before the folder is touched.
        if scheduler is None:
            workers = Workers.plan(backend, threads, runs, plan.setups())
        else:
            cluster = stack.enter_context(Cluster.connect(scheduler, backend, runs))
        stack.enter_context(claim(folder, SWEEP, json.loads(json.dumps(plan.to_json()))))
        jobs = store.missing(_distinct_jobs(plan))
        if scheduler is None:
            store.fill(jobs, trials, workers, progress)
        else:
            cluster.fill(store, jobs, trials, progress)
        return open_sweep(folder, variables=())


def _distinct_jobs(grid: Grid) -> Iterator[Job]:
    """One at a time, each axis may pass through the shared setting. That run is made once."""
    seen = set()
    for setup in grid.setups():
        if setup.key not in seen:
            yield from (Job(setup, seed) for seed in grid.seeds)
        if grid.vary != "together":
            seen.add(setup.key)
