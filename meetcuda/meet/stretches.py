"""Takes a batch of jobs through their trials, a short stretch at a time."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import tee
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch, Divergence
from meetcuda.backends.layout import BatchMember, Logs, Signals, aligned_zeros, new_logs
from meetcuda.backends.program import NOT_LOGGED, Column, side_by_side
from meetcuda.errors import warn
from meetcuda.machine import core_count
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.model.parameters import network_key
from meetcuda.simulation.engine import KeepGoing, Stretch, drive, left_the_range
from meetcuda.simulation.overshoot import least_safe_current
from meetcuda.task.protocol import Protocol
from meetcuda.task.trials import PHASES

MAX_STRETCH_TRIALS = 100
MAX_LOG_BYTES = 16_000_000
# An interrupted stretch is run again on resuming. This many budgets keeps that to a second or so.
BUDGETS_PER_STRETCH = 8
# The host's work on the first and the last stretch cannot overlap a device's, so these are short.
MIN_OVERLAPPED_TRIALS = 10


def stretch_trials(setup: Setup, budget: int) -> int:
    """How many trials to run between two looks at the results. It never changes them."""
    shape, p = setup.shape, setup.parameters
    steps = len(PHASES) * setup.probed_steps + p.steps(p.jitter_ms)
    work = steps * (16 * shape.width + shape.weight_bytes // 50)
    work += shape.least_squares * p.post_cue_steps * 4 * shape.pool_width**2
    fitting = min(BUDGETS_PER_STRETCH * budget // work, MAX_LOG_BYTES // setup.log_bytes_per_trial)
    return max(1, min(fitting, MAX_STRETCH_TRIALS))


def working_bytes(setup: Setup, backend: Backend) -> int:
    """About what one job needs while it runs, besides its results."""
    logs = stretch_trials(setup, backend.budget) * setup.log_bytes_per_trial
    stretches = 3 if backend.overlaps else 1
    return setup.shape.working_bytes + backend.extra_bytes(setup.shape) + stretches * logs


def run_batch(
    jobs: Sequence[Job],
    backend: Backend,
    keep_going: KeepGoing = lambda: True,
    after_stretch: Callable[[Job, int], None] = lambda job, trials: None,
    threads: int = 1,
    device_lock: AbstractContextManager[object] | None = None,
) -> None:
    """Run jobs of one shape and recording until each has finished or diverged.

    If `keep_going` turns false, each job is left at the end of its last whole stretch.

    Args:
        device_lock: Held while this batch has the device. The networks are drawn before that.
    """
    while any(job.remaining for job in jobs) and keep_going():
        try:
            members = _members(jobs, keep_going)
        except CancelledError:
            return
        batch = Batch(members, jobs[0].setup.shape, backend, [job.state for job in jobs], threads)
        with device_lock or nullcontext():
            _run_to_next_change(jobs, batch, keep_going, after_stretch)


def _run_to_next_change(
    jobs: Sequence[Job],
    batch: Batch,
    keep_going: KeepGoing,
    after_stretch: Callable[[Job, int], None],
) -> None:
    """A batch has one set of parameters for each network, and lasts until they change."""
    to_run, to_score = tee(_plan(jobs, batch.backend))
    stretches = (_stretch(jobs, firsts, counts, batch) for firsts, counts in to_run)
    with closing(drive(batch, stretches, keep_going, batch.backend.overlaps)) as results:
        for finished, (_, counts) in zip(results, to_score, strict=False):
            program, logs, signals = finished.stretch
            for index, (job, count) in enumerate(zip(jobs, counts, strict=True)):
                if count == 0 or job.failure:
                    continue
                if index in finished.diverged:
                    job.failure, count = (
                        _failure(job, program[index], finished.divergence(index)),
                        job.remaining,
                    )
                else:
                    own = Logs(*(log[index] for log in logs))
                    traces = (
                        None
                        if not signals or signals.trace_log is None
                        else signals.trace_log[index]
                    )
                    job.accept(count, finished.after.member(index), own, traces)
                after_stretch(job, count)


def _members(jobs: Sequence[Job], keep_going: KeepGoing) -> list[BatchMember]:
    """Runs of one seed that differ only in their rules, rates or trials share one drawing."""
    if len(jobs) == 1:
        return [jobs[0].member(keep_going)]
    keys = [(job.seed, job.setup.network, network_key(job.parameters())) for job in jobs]
    distinct = dict(zip(keys, jobs, strict=True))
    with ThreadPoolExecutor(core_count()) as pool:
        members = pool.map(lambda job: job.member(keep_going), distinct.values())
        drawn = dict(zip(distinct, members, strict=True))
    return [
        drawn[key]._replace(parameters=job.parameters())
        for key, job in zip(keys, jobs, strict=True)
    ]


def _plan(jobs: Sequence[Job], backend: Backend) -> Iterator[tuple[list[int], list[int]]]:
    """Each job's first trial and number of trials in each stretch, up to its next change."""
    longest = min(stretch_trials(job.setup, backend.budget) for job in jobs)
    firsts, ends = [job.done for job in jobs], [job.next_change for job in jobs]
    while any(left := list(map(_left, jobs, firsts, ends))):
        length = longest
        if (
            backend.overlaps
            and MIN_OVERLAPPED_TRIALS * 2 < max(left) <= longest + MIN_OVERLAPPED_TRIALS
        ):
            length = min(longest, max(left) - MIN_OVERLAPPED_TRIALS)
        counts = [min(length, trials) for trials in left]
        yield firsts, counts
        firsts = [first + count for first, count in zip(firsts, counts, strict=True)]


def _failure(job: Job, program: np.ndarray, divergence: Divergence) -> str:
    finished = np.count_nonzero(program[: divergence.row, Column.WHAT_AT] != NOT_LOGGED)
    trial = job.setup.trial_numbers[job.done + finished]
    return left_the_range(f"seed {job.seed}, trial {trial}", divergence.variable)


def _left(job: Job, first: int, end: int) -> int:
    return 0 if job.failure else end - first


def _stretch(jobs: Sequence[Job], firsts: list[int], counts: list[int], batch: Batch) -> Stretch:
    """One program table and empty logs, long enough for the job that needs most."""
    shape, recording, dtype = batch.shape, jobs[0].setup.recording, batch.backend.dtype
    protocols = list(map(Job.protocol, jobs, counts, firsts))
    probed_steps = max(
        int(job.probed(count, first).sum()) * len(PHASES) * job.setup.probed_steps
        for job, first, count in zip(jobs, firsts, counts, strict=True)
    )
    logs = new_logs(
        len(jobs),
        shape,
        dtype,
        when_steps=max(protocol.logged_steps for protocol in protocols),
        slots=max(counts),
        weights=recording.weights,
        spike_steps=probed_steps if recording.spikes else 0,
        probe_steps=probed_steps if recording.cell_variables else 0,
        probed_neurons=recording.chosen_neurons(shape.n_neurons)
        if recording.cell_variables
        else (),
    )
    program = side_by_side([protocol.program for protocol in protocols])
    signals: dict[str, Any] = {}
    if any(protocol.gates is not None for protocol in protocols):
        signals["gate"] = _padded([p.gates for p in protocols], logs.when_log.shape[1:], dtype)
    if "trace" in recording.variables:
        steps = logs.when_log.shape[:2]
        signals["trace_log"] = aligned_zeros((*steps, shape.pool_width), dtype)
    if any(protocol.interventions for protocol in protocols):
        networks = [member.network for member in batch.members]
        numbers, currents, silenced = zip(*map(Protocol.patterns, protocols, networks), strict=True)
        for member, added, held in zip(batch.members, currents, silenced, strict=True):
            _warn_of_strong_current(member, added, held)
        each = (max(map(len, currents)), shape.width)
        signals["row_patterns"] = _padded(numbers, program.shape[1:2], np.int32, -1)
        signals["pattern_currents"] = _padded(currents, each, dtype)
        signals["pattern_silenced"] = _padded(silenced, each, np.bool_)
    return Stretch(program, logs, Signals(**signals) if signals else None)


def _warn_of_strong_current(member: BatchMember, currents: np.ndarray, held: np.ndarray) -> None:
    least = least_safe_current(member.parameters.dt_ms)
    if ((member.network.bias + currents < least) & (currents < 0) & ~held).any():
        warn(
            f"interventions take a neuron's input below {least:.0f}, where Euler's steps overshoot "
            "and make it fire instead of falling silent; use silence=True"
        )


def _padded(
    arrays: Sequence[np.ndarray | None], shape: tuple[int, ...], dtype: DTypeLike, fill: int = 0
) -> np.ndarray:
    """One array for each network, each in the corner of an array of this shape."""
    joined = aligned_zeros((len(arrays), *shape), dtype)
    joined[:] = fill
    for padded, array in zip(joined, arrays, strict=True):
        if array is not None:
            padded[tuple(map(slice, array.shape))] = array
    return joined
