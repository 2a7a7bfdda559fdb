"""The least time that a step could take: that of moving its bytes."""

import ctypes
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from meetcuda.backends import choose_backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import BatchMember, aligned_zeros, new_logs, pack_members
from meetcuda.backends.program import NOT_LOGGED, Column
from meetcuda.meet.job import Job
from workload import BUILDS, HERE, Contender, Timing, first_job


@cache
def library() -> ctypes.CDLL:
    BUILDS.mkdir(parents=True, exist_ok=True)
    path, compiler = BUILDS / "floor.so", os.environ.get("CXX", "c++")
    subprocess.run(
        [compiler, "-O3", "-shared", "-fPIC", "-ffp-contract=off", HERE / "floor.cpp", "-o", path],
        check=True,
    )
    return ctypes.CDLL(str(path))


def floor(n_neurons: int, threads: int = 1) -> Contender:
    """The time to stream the state and the rows that spiked, replaying a real run's spikes.

    Several threads each take a share of every row, and never wait for each other.
    """
    stream = library().stream
    job = first_job({"n_neurons": n_neurons}, 20 if n_neurons <= 5000 else 8)
    member, width = job.member(), job.setup.shape.width // threads
    weights = pack_members([member], job.setup.shape)["weights"].reshape(threads, -1)
    spikes, starts = _spikes_by_step(job, member)
    # Read each step: a, b, the drive and two rows of feedback. Rewritten: v, u and the filter.
    constant_rows, state_rows, steps = 5, 4, len(starts) - 1
    floats = aligned_zeros((threads, constant_rows + state_rows, width), np.float32)

    def stream_part(part: int) -> None:
        stream(
            floats[part].ctypes, constant_rows, state_rows, weights[part].ctypes, width,
            spikes.ctypes, starts.ctypes, steps,
        )  # fmt: skip

    def contend() -> Timing:
        start = time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(stream_part, range(threads)))
        microseconds = 1e6 * (time.perf_counter() - start) / steps
        return Timing(microseconds, 1000 * len(spikes) / steps / n_neurons)

    return contend


def _spikes_by_step(job: Job, member: BatchMember) -> tuple[np.ndarray, np.ndarray]:
    """Every step's spikes, the jitters included, and where each step's begin."""
    backend, shape = choose_backend("cpu"), job.setup.shape
    program = job.program(job.remaining)
    steps = program[:, Column.STEPS]
    program[:, Column.PROBE_AT] = np.cumsum(steps) - steps
    program[:, [Column.WHEN_AT, Column.WHAT_AT]] = NOT_LOGGED
    logs = new_logs(1, shape, np.float32, spike_steps=int(steps.sum()))
    Batch([member], shape, backend).run(program[None], logs)
    step, neuron = np.nonzero(logs.spike_log[0])
    return neuron.astype(np.int32), np.searchsorted(step, np.arange(steps.sum() + 1))
