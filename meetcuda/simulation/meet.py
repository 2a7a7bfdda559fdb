"""The MEET task as the engine runs it: stretches of trials, each with its program and logs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Divergence
from meetcuda.backends.layout import Logs, Signals, aligned_zeros, new_logs
from meetcuda.backends.program import side_by_side
from meetcuda.rules import as_rule
from meetcuda.simulation.job import Job
from meetcuda.simulation.setup import Setup
from meetcuda.task.program import ROWS_PER_TRIAL, gates_after_events
from meetcuda.task.trials import PHASES

MAX_STRETCH_TRIALS = 100
MAX_LOG_BYTES = 16_000_000
# An interrupted stretch is run again on resuming. This many budgets keeps that to a second or so.
BUDGETS_PER_STRETCH = 8
# The host's work on the first and the last stretch cannot overlap a device's, so these are short.
MIN_OVERLAPPED_TRIALS = 10


class Stretch(NamedTuple):
    counts: list[int]
    """How many trials it takes each job forward."""
    program: np.ndarray
    logs: Logs
    signals: Signals | None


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


def stretches(jobs: Sequence[Job], backend: Backend) -> Iterator[Stretch]:
    """Each is compiled when asked for, which may be before the last one has been scored."""
    longest = min(stretch_trials(job.setup, backend.budget) for job in jobs)
    firsts = [job.done for job in jobs]
    while any(left := [_left(job, first) for job, first in zip(jobs, firsts, strict=True)]):
        length = longest
        if (
            backend.overlaps
            and MIN_OVERLAPPED_TRIALS * 2 < max(left) <= longest + MIN_OVERLAPPED_TRIALS
        ):
            length = min(longest, max(left) - MIN_OVERLAPPED_TRIALS)
        counts = [min(length, trials) for trials in left]
        yield _stretch(jobs, firsts, counts, backend)
        firsts = [first + count for first, count in zip(firsts, counts, strict=True)]


def describe(job: Job, divergence: Divergence) -> str:
    trial = job.setup.trial_numbers[job.done + divergence.row // ROWS_PER_TRIAL]
    return f"seed {job.seed}, trial {trial}: {divergence.variable} left the finite range"


def _left(job: Job, first: int) -> int:
    return 0 if job.failure else job.setup.schedule.trials - first


def _stretch(
    jobs: Sequence[Job], firsts: list[int], counts: list[int], backend: Backend
) -> Stretch:
    """One program table and empty logs, long enough for the job that needs most."""
    shape, recording = jobs[0].setup.shape, jobs[0].setup.recording
    tables, gates, when_steps, probed_steps = [], [], 0, 0
    for job, first, count in zip(jobs, firsts, counts, strict=True):
        tables.append(job.program(count, first))
        p = job.setup.parameters
        after = gates_after_events(p, as_rule(job.setup.rule), shape.channels)
        gates.append((count * p.post_cue_steps, after))
        when_steps = max(when_steps, count * p.post_cue_steps + len(after))
        probed = int(job.probed(count, first).sum())
        probed_steps = max(probed_steps, probed * len(PHASES) * job.setup.probed_steps)
    logs = new_logs(
        len(jobs),
        shape,
        backend.dtype,
        when_steps=when_steps,
        slots=max(counts),
        weights=recording.weights,
        spike_steps=probed_steps * recording.spikes,
        probe_steps=probed_steps * bool(recording.variables),
        probed_neurons=recording.chosen_neurons(shape.n_neurons) if recording.variables else (),
    )
    signals = None
    if any(len(after) for _, after in gates):
        signals = Signals(gate=(gate := aligned_zeros(logs.when_log.shape, backend.dtype)))
        for own, (start, after) in zip(gate, gates, strict=True):
            own[start : start + len(after)] = after
    return Stretch(counts, side_by_side(tables), logs, signals)
