"""One network and one schedule, as each contender needs them."""

import ctypes
import json
import multiprocessing
import os
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import meetcuda
from meetcuda.backends import choose_backend
from meetcuda.backends.layout import aligned_zeros, initial_state, new_logs, pack_members
from meetcuda.backends.native import CpuBackend
from meetcuda.simulation.job import Job
from meetcuda.simulation.setup import Setup
from meetcuda.task.builtin import SCHEDULES
from meetcuda.task.program import CUE, NOT_LOGGED, Column

HERE = Path(__file__).parent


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

    def contend() -> Timing:
        start = time.perf_counter()
        result = meetcuda.run(fig7(trials), **{"threads": 1, **options})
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


def _job(n_neurons: int, trials: int) -> Job:
    return Job(Setup.create(fig7(trials), params={"n_neurons": n_neurons}), 0)


@contextmanager
def brian2(python: Path, folder: Path, n_neurons: int, trials: int) -> Iterator[Contender]:
    """Seed 0's reservoir under the same cues, with no readout, feedback or learning."""
    job = _job(n_neurons, trials)
    network, p, _ = job.member()
    program = job.program(job.remaining)
    source, target = np.nonzero(weights := network.weights)
    np.savez(
        folder / "network.npz",
        **{name: getattr(network, name) for name in ("a", "b", "c", "d", "bias")},
        **{name: getattr(p, name) for name in ("dt_ms", "tau_rise_ms", "tau_decay_ms")},
        w_cue=network.cue_weights,
        v=np.full(n_neurons, p.start_voltage),
        u=network.b * p.start_voltage,
        source=source,
        target=target,
        kick=weights[source, target] * p.kappa,
        cue=np.repeat(program[:, Column.INPUTS] & CUE, program[:, Column.STEPS]),
    )
    command = [python, HERE / "brian2_peer.py", folder]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:
        requests, answers = peer.stdin, peer.stdout
        if requests is None or answers is None or "ready\n" not in answers:
            raise SystemExit(f"Brian2 did not start under {python}")

        def contend() -> Timing:
            print(file=requests, flush=True)
            answer = json.loads(answers.readline())
            return Timing(
                1e6 * answer["seconds"] / program[:, Column.STEPS].sum(), answer["rate_hz"]
            )

        yield contend


def floor(folder: Path, n_neurons: int) -> Contender:
    """The time to stream the state and the rows that spiked, replaying a real run's spikes."""
    library = folder / "floor.so"
    compiler = os.environ.get("CXX", "c++")
    subprocess.run(
        [compiler, "-O3", "-shared", "-fPIC", HERE / "floor.cpp", "-o", library], check=True
    )
    stream = ctypes.CDLL(str(library)).stream

    job = _job(n_neurons, 20)
    width = job.setup.shape.width
    weights = pack_members([job.member()], job.setup.shape)["weights"]
    spikes, starts = _spikes_by_step(job)
    # Read each step: a, b, the drive and two rows of feedback. Rewritten: v, u and the filter.
    constant_rows, state_rows, steps = 5, 4, len(starts) - 1
    floats = aligned_zeros((constant_rows + state_rows, width), np.float32)

    def contend() -> Timing:
        start = time.perf_counter()
        stream(
            floats.ctypes, constant_rows, state_rows, weights.ctypes, width,
            spikes.ctypes, starts.ctypes, steps,
        )  # fmt: skip
        microseconds = 1e6 * (time.perf_counter() - start) / steps
        return Timing(microseconds, 1000 * len(spikes) / steps / n_neurons)

    return contend


def _spikes_by_step(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Every step's spikes, the jitters included, and where each step's begin."""
    backend, shape, member = choose_backend("cpu"), job.setup.shape, job.member()
    program = job.program(job.remaining)
    steps = program[:, Column.STEPS]
    program[:, Column.PROBE_AT] = np.cumsum(steps) - steps
    program[:, [Column.WHEN_AT, Column.WHAT_AT]] = NOT_LOGGED
    logs = new_logs(1, shape, np.float32, spike_steps=int(steps.sum()))
    state = initial_state(member, shape, np.float32)
    backend.load([member], shape).run(state, program[None], logs, backend.budget)
    step, neuron = np.nonzero(logs.spike_log[0])
    return neuron.astype(np.int32), np.searchsorted(step, np.arange(steps.sum() + 1))
