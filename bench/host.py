"""The host's side of a GPU run, under kernels that do nothing or only wait. No GPU is used."""

import time
from statistics import median
from typing import Any

import meetcuda
from meetcuda.backends.layout import Counter
from meetcuda.backends.native import NativeBackend
from workload import fig7

# About the modelled time of the pipelined kernel's step; see docs/kernels.md. It is no timing.
WAIT_PER_STEP = 1e-6


class Idle(NativeBackend):
    """A device that runs so many networks at once, and computes nothing."""

    name, overlaps = "idle", True

    def __init__(self, at_once: int, seconds_per_step: float) -> None:
        self.at_once, self.seconds_per_step, self.waited = at_once, seconds_per_step, 0.0

    @property
    def ops(self) -> "Idle":
        return self

    def batch_limit(self, bytes_each: int) -> int:
        return self.at_once

    def run_program(self, *, program: Any, counters: Any, **others: Any) -> None:
        seconds = self.seconds_per_step * int(program.numpy()[..., 0].sum(axis=1).max())
        time.sleep(seconds)
        self.waited += seconds
        counters.numpy()[:, [Counter.CLOCK, Counter.ROW]] = 1, program.shape[1]


def host_seconds(seeds: int, at_once: int, trials: int, seconds_per_step: float) -> float:
    """The wall time beyond the kernel's."""
    backend, start = Idle(at_once, seconds_per_step), time.perf_counter()
    meetcuda.run(fig7(trials), seeds=range(seeds), backend=backend)
    return time.perf_counter() - start - backend.waited


def hidden(seeds: int, at_once: int, trials: int, repeats: int) -> dict[str, float]:
    rounds = [
        [host_seconds(seeds, at_once, trials, wait) for wait in (0, WAIT_PER_STEP)]
        for _ in range(repeats)
    ]
    return {
        "networks at once": at_once,
        "host's seconds": median(alone for alone, _ in rounds),
        "not hidden": median(left for _, left in rounds),
        "hidden share": median(1 - left / alone for alone, left in rounds),
    }
