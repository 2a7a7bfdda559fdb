"""Short timings on this machine: for `auto`, and for `meetcuda check`."""

import math
import time
from collections.abc import Callable

import numpy as np

from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import BatchMember, ReadoutBank, Shape, aligned_zeros, new_logs
from meetcuda.backends.program import Flag, rows
from meetcuda.model.network import draw_network
from meetcuda.model.parameters import resolve

# Larger networks take too long to draw, and would only favour the GPU more.
MAX_TIMED_NEURONS = 5000
MAX_TIMED_BYTES = 500_000_000
READOUT_STEPS = 150
_timed: dict[tuple[str, Shape, int, bool], float] = {}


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


def _members(shape: Shape, count: int) -> list[BatchMember]:
    """Each has a seed of its own, since networks that share their weights flatter a cache."""
    n = shape.n_neurons
    density = {"connection_density": shape.synapses / n**2} if shape.synapses else {}
    p = resolve("paper", {"n_neurons": n, "pool_share": shape.pool_size / n} | density)
    return [BatchMember(draw_network(p, seed), p, 0) for seed in range(count)]


def time_batch(
    backend: Backend, shape: Shape, networks: int, threads: int = 1, least_seconds: float = 0.02
) -> float:
    """The seconds in which so many networks all advance by one learning step."""
    batch = Batch(_members(shape, networks), shape, backend, threads=threads)
    logs = new_logs(networks, shape, backend.dtype)
    return seconds_per_step(
        lambda steps: batch.run(
            rows(networks, steps=steps, flags=Flag.LEARN, gate=1)[:, None], logs
        ),
        least_seconds,
    )


def time_steps(
    backend: Backend, shape: Shape, networks: int, threads: int = 1, least_seconds: float = 0.02
) -> float:
    """The same by the step kernel, which takes a launch a step and never spreads a network."""
    batch = Batch(_members(shape, networks), shape, backend, threads=threads)
    logs = new_logs(networks, shape, backend.dtype, spike_steps=1)
    tensors, launch = batch.prepare_step(rows(networks, flags=Flag.LEARN, gate=1), logs)

    def run(steps: int) -> None:
        for _ in range(steps):
            launch()
        tensors["counters"].cpu()  # it waits for the device

    return seconds_per_step(run, least_seconds)


def time_readouts(backend: Backend, shape: Shape, count: int, least_seconds: float = 0.02) -> float:
    """The seconds in which so many readouts all take a step of training and one of test."""
    width = shape.pool_width

    def run(trials: int) -> None:
        bank = ReadoutBank(
            traces=aligned_zeros((trials, 2, READOUT_STEPS, width), np.float32),
            spans=aligned_zeros((count, trials, 3), np.int32),
            teaching=aligned_zeros((count, trials, 4), np.float32),
            rates=aligned_zeros((count,), np.float32),
            weights=aligned_zeros((count, 1, width), np.float32),
            outputs=aligned_zeros((count, trials, READOUT_STEPS), np.float32),
            deferred=False,
        )
        bank.traces[:], bank.teaching[:], bank.rates[:] = 0.01, 1, 1
        backend.run_readouts(bank)

    return seconds_per_step(run, least_seconds) / READOUT_STEPS


def gpu_wins(
    gpu: Backend, cpu: Backend, shape: Shape, networks: int, threads: int, stepped: bool = False
) -> bool:
    """Times networks like these on both, once in a process."""
    limit, n = gpu.batch_limit(shape.working_bytes), min(shape.n_neurons, MAX_TIMED_NEURONS)
    pool, synapses = (
        shape.pool_size * n // shape.n_neurons,
        shape.synapses * n**2 / shape.n_neurons**2,
    )
    like = Shape(n, max(1, pool), shape.channels, shape.least_squares, synapses=math.ceil(synapses))
    at_once = max(1, min(networks, limit, MAX_TIMED_BYTES // like.working_bytes))

    def seconds(backend: Backend, count: int) -> float:
        if (key := (backend.name, like, count, stepped)) not in _timed:
            _timed[key] = (time_steps if stepped else time_batch)(backend, like, count)
        return _timed[key]

    # Spare cores share a large dense network, at best in proportion.
    shared = n == MAX_TIMED_NEURONS and not (shape.synapses or stepped)
    rounds = networks / threads if shared else math.ceil(networks / threads)
    return seconds(gpu, at_once) * networks / at_once < seconds(cpu, 1) * rounds
