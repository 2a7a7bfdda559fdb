"""One network and one schedule, as each contender needs them."""

import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import meetcuda
from meetcuda.backends.native import CpuBackend
from meetcuda.machine import core_count
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.task.builtin import SCHEDULES

HERE = Path(__file__).parent
# Compiled code goes here. The peers' is kept from one run to the next.
BUILDS = HERE.parent / "build" / "bench"


class Timing(NamedTuple):
    microseconds: float
    """For one step of one network."""
    rate_hz: float


Contender = Callable[[], Timing]


def fig7(trials: int) -> list[meetcuda.Block]:
    """The Figure 7 schedule, cut or stretched to about this many trials."""
    return [replace(block, trials=max(1, trials // 4)) for block in SCHEDULES["fig7"].blocks]


def _counted(result: xr.Dataset) -> tuple[float, float]:
    """The steps of all its networks, and their mean firing rate."""
    p = meetcuda.Parameters()
    steps = result.jitter.size * (p.lead_steps + p.post_cue_steps) + float(result.jitter.sum())
    return steps, float(result.firing_rate.mean())


def ours(trials: int, **options: Any) -> Contender:
    """A whole `meetcuda.run` call: building the network, learning, scoring and the result."""
    interventions = options.pop("interventions", ())
    blocks = [replace(block, interventions=interventions) for block in fig7(trials)]

    def contend() -> Timing:
        start = time.perf_counter()
        result = meetcuda.run(blocks, **{"threads": 1, **options})
        seconds = time.perf_counter() - start
        steps, rate = _counted(result)
        return Timing(1e6 * seconds / steps, rate)

    return contend


def _steps_and_rate(trials: int, seeds: range) -> tuple[float, float]:
    return _counted(meetcuda.run(fig7(trials), seeds=seeds, backend="cpu", threads=1))


@contextmanager
def two_processes(trials: int, seeds: range) -> Iterator[Contender]:
    """They share nothing, so this is what the machine's second core can give."""
    with multiprocessing.get_context("spawn").Pool(2) as pool:

        def contend() -> Timing:
            start = time.perf_counter()
            halves = pool.starmap(_steps_and_rate, [(trials, seeds[i::2]) for i in range(2)])
            seconds = time.perf_counter() - start
            steps, rates = np.transpose(halves)
            return Timing(1e6 * seconds / steps.sum(), rates.mean())

        contend()  # each process imports on its first run
        yield contend


class _TimedBackend(CpuBackend):
    """Adds up the time spent inside the native op."""

    seconds = 0.0

    @property
    def ops(self) -> "_TimedBackend":
        return self

    def run_program(self, **arguments: Any) -> None:
        start = time.perf_counter()
        super().ops.run_program(**arguments)
        self.seconds += time.perf_counter() - start


def python_share(trials: int, repeats: int) -> float:
    shares = []
    for _ in range(repeats):
        backend, start = _TimedBackend(), time.perf_counter()
        meetcuda.run(fig7(trials), backend=backend)
        shares.append(1 - backend.seconds / (time.perf_counter() - start))
    return float(np.median(shares))


def first_job(params: Mapping[str, Any], trials: int) -> Job:
    return Job(Setup.create(fig7(trials), params=params), 0)


@contextmanager
def busy_cores() -> Iterator[None]:
    """Another process spins on every core."""
    with ExitStack() as stack:
        for _ in range(core_count()):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-c", "while True: pass"])
            )
            stack.callback(process.kill)
        yield
