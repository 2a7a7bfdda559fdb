"""Time and peak memory by network size, batch size, run length and sweep size."""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import meetcuda
import workload
from meetcuda.backends.cuda import missing_for_cuda

Target = tuple[str, float, str, float]
"""A ratio's name, its value, ">=" or "<=", and its bound."""

SIZES = (500, 1000, 2000, 5000)
GROWTH = 10


class Cost(NamedTuple):
    value: Any
    seconds: float
    megabytes: float
    """The peak above that of a process that has made one tiny run."""


def _peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _measure(work: Callable[[], Any]) -> Cost:
    meetcuda.run(workload.fig7(4), params={"n_neurons": 10}, backend="cpu")
    before, start = _peak_megabytes(), time.perf_counter()
    value = work()
    return Cost(value, time.perf_counter() - start, _peak_megabytes() - before)


def cost(work: Callable[..., Any], *arguments: Any, **options: Any) -> Cost:
    """A peak never falls, so each measurement gets a new process."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["meetcuda.backends.native", "meetcuda.sweeps.runner"])
    with context.Pool(1) as pool:
        return pool.apply(_measure, [partial(work, *arguments, **options)])


def _time_run(trials: int, **options: Any) -> float:
    workload.ours(4, **options | {"seeds": 0, "params": {"n_neurons": 10}})()  # starts a GPU
    return workload.ours(trials, **options)().microseconds


def by_size_and_batch(kernels: list[str], trials: int) -> list[dict[str, Any]]:
    cases = [(name, n, batch) for name in kernels for n in SIZES for batch in (1, 4)]
    if not missing_for_cuda():
        cases += [("cuda", n, batch) for n in SIZES for batch in (1, 16, 256)]
    rows = []
    for backend, n, batch in cases:
        length = trials * min(n, 1000) // n
        options = {"backend": backend, "seeds": range(batch), "params": {"n_neurons": n}}
        microseconds, _, megabytes = cost(_time_run, length, threads=None, **options)
        rows.append(
            {
                "backend": backend,
                "neurons": n,
                "batch": batch,
                "µs/step": microseconds,
                "network-steps/s": round(1e6 / microseconds),
                "peak host MB": round(megabytes),
            }
        )
    return rows


def _long_run(trials: int) -> float:
    return meetcuda.run(workload.fig7(trials), backend="cpu").nbytes / 1e6


def _sweep(runs: int, trials: int) -> float:
    grid = {"schedules": [workload.fig7(trials)], "seeds": range(runs), "record": {"traces": True}}
    with tempfile.TemporaryDirectory() as folder:
        return meetcuda.sweep(grid, folder, backend="cpu").nbytes / 1e6


def growth(trials: int) -> tuple[list[dict[str, Any]], list[Target]]:
    length, runs = 4 * trials, max(4, trials // 20)
    costs = {f"a run of {n:,} trials": cost(_long_run, n) for n in (length, GROWTH * length)}
    costs |= {f"a sweep of {n} runs": cost(_sweep, n, trials // 4) for n in (runs, GROWTH * runs)}
    short, long, few, many = costs.values()
    rows = [
        {"work": name, "seconds": c.seconds, "peak MB": c.megabytes, "result MB": c.value}
        for name, c in costs.items()
    ]
    extra_memory = (long.megabytes - short.megabytes) / (long.value - short.value)
    return rows, [
        ("time of ten times the trials", long.seconds / short.seconds, "<=", 11),
        ("their extra memory over their extra results", extra_memory, "<=", 1.2),
        ("memory of ten times the sweep", many.megabytes / max(few.megabytes, 1), "<=", 1.5),
    ]


def _sparse_run(n_neurons: int) -> None:
    params = {"n_neurons": n_neurons, "connection_density": 0.01}
    meetcuda.run(workload.fig7(8), params=params, backend="cpu")


def sparse_memory(n_neurons: int) -> Target:
    """From drawing to the result."""
    share = 1e6 * cost(_sparse_run, n_neurons).megabytes / n_neurons**2
    return f"memory of {n_neurons:,} neurons at 1%, over dense weights'", share, "<=", 0.25
