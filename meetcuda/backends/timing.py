"""Short timings on this machine: for `auto`, and for `meetcuda check`."""

import math
import time
from collections.abc import Callable
from functools import cache

from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import Member, Shape, new_logs
from meetcuda.backends.program import Flag, rows
from meetcuda.network import draw_network
from meetcuda.parameters import Parameters

# Larger networks take too long to draw, and would only favour the GPU more.
MAX_TIMED_NEURONS = 5000
MAX_TIMED_BYTES = 500_000_000
_timed: dict[tuple[str, Shape, int], float] = {}


def seconds_per_step(run: Callable[[int], object], least_seconds: float) -> float:
    """`run(steps)` is lengthened until it takes this long. A short call's cost is taken off."""

    def timed(steps: int) -> float:
        start = time.perf_counter()
        run(steps)
        return time.perf_counter() - start

    timed(1)  # the first call loads the kernel
    steps, fixed = 4, min(timed(1), timed(1))
    while (seconds := timed(steps)) < least_seconds + 2 * fixed and steps < 2**20:
        steps *= 4
    return max(seconds - fixed, seconds / 2) / steps


@cache
def _member(n_neurons: int, pool_size: int) -> Member:
    p = Parameters(n_neurons=n_neurons, pool_share=pool_size / n_neurons)
    return Member(draw_network(p, 0), p, 0)


def time_batch(
    backend: Backend, shape: Shape, networks: int, threads: int = 1, least_seconds: float = 0.02
) -> float:
    """The seconds in which so many networks all advance by one learning step."""
    batch = Batch(
        [_member(shape.n_neurons, shape.pool_size)] * networks, shape, backend, threads=threads
    )
    logs = new_logs(networks, shape, backend.dtype)
    return seconds_per_step(
        lambda steps: batch.run(
            rows(networks, steps=steps, flags=Flag.LEARN, gate=1)[:, None], logs
        ),
        least_seconds,
    )


def gpu_wins(gpu: Backend, cpu: Backend, shape: Shape, networks: int, threads: int) -> bool:
    """Times networks like these on both, once in a process."""
    limit = gpu.batch_limit(shape.working_bytes)
    n = min(shape.n_neurons, MAX_TIMED_NEURONS)
    like = Shape(
        n, max(1, shape.pool_size * n // shape.n_neurons), shape.channels, shape.least_squares
    )
    at_once = max(1, min(networks, limit, MAX_TIMED_BYTES // like.working_bytes))

    def seconds(backend: Backend, count: int) -> float:
        if (key := (backend.name, like, count)) not in _timed:
            _timed[key] = time_batch(backend, like, count)
        return _timed[key]

    # Spare cores share a large network, at best in proportion.
    rounds = networks / threads if n == MAX_TIMED_NEURONS else math.ceil(networks / threads)
    return seconds(gpu, at_once) * networks / at_once < seconds(cpu, 1) * rounds
