"""Takes a batch of jobs through their trials, a short stretch at a time."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import tee

from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch, Divergence
from meetcuda.backends.layout import BatchMember, Logs, Signals, aligned_zeros, new_logs
from meetcuda.backends.program import side_by_side
from meetcuda.machine import core_count
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.model.rules import as_rule
from meetcuda.simulation.engine import KeepGoing, Stretch, drive, left_the_range
from meetcuda.task.program import ROWS_PER_TRIAL, gates_after_events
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
    if not any(job.remaining for job in jobs):
        return
    try:
        members = _members(jobs, keep_going)
    except CancelledError:
        return
    batch = Batch(members, jobs[0].setup.shape, backend, [job.state for job in jobs], threads)
    to_run, to_score = tee(_plan(jobs, backend))
    stretches = (_stretch(jobs, firsts, counts, backend) for firsts, counts in to_run)
    with (
        device_lock or nullcontext(),
        closing(drive(batch, stretches, keep_going, backend.overlaps)) as results,
    ):
        for finished, (_, counts) in zip(results, to_score, strict=False):
            for index, (job, count) in enumerate(zip(jobs, counts, strict=True)):
                if count == 0 or job.failure:
                    continue
                if index in finished.diverged:
                    count, job.failure = job.remaining, _failure(job, finished.divergence(index))
                else:
                    logs = Logs(*(log[index] for log in finished.stretch.logs))
                    job.accept(count, finished.after.member(index), logs)
                after_stretch(job, count)


def _members(jobs: Sequence[Job], keep_going: KeepGoing) -> list[BatchMember]:
    if len(jobs) == 1:
        return [jobs[0].member(keep_going)]
    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(lambda job: job.member(keep_going), jobs))


def _plan(jobs: Sequence[Job], backend: Backend) -> Iterator[tuple[list[int], list[int]]]:
    """Each job's first trial and number of trials in each stretch."""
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
        yield firsts, counts
        firsts = [first + count for first, count in zip(firsts, counts, strict=True)]


def _failure(job: Job, divergence: Divergence) -> str:
    trial = job.setup.trial_numbers[job.done + divergence.row // ROWS_PER_TRIAL]
    return left_the_range(f"seed {job.seed}, trial {trial}", divergence.variable)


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
    return Stretch(side_by_side(tables), logs, signals)
