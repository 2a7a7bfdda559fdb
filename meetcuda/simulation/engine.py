"""Takes one batch of jobs through its trials, a short stretch at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np

from meetcuda.backends.base import Backend
from meetcuda.backends.layout import (
    Counter,
    Logs,
    Member,
    State,
    first_non_finite,
    initial_state,
    new_logs,
    stack,
)
from meetcuda.limits import core_count
from meetcuda.simulation.job import Job
from meetcuda.simulation.setup import Setup
from meetcuda.task.program import ROWS_PER_TRIAL, rows
from meetcuda.task.trials import PHASES

MAX_STRETCH_TRIALS = 100
MAX_LOG_BYTES = 16_000_000
# An interrupted stretch is run again on resuming. This many budgets keeps that to a second or so.
BUDGETS_PER_STRETCH = 8


def stretch_trials(setup: Setup, budget: int) -> int:
    """How many trials to run between two looks at the results. It never changes them."""
    shape, p = setup.shape, setup.parameters
    steps = len(PHASES) * setup.probed_steps + p.steps(p.jitter_ms)
    work = steps * shape.width * (16 + shape.width // 50)
    work += shape.least_squares * p.post_cue_steps * 4 * shape.pool_width**2
    fitting = min(BUDGETS_PER_STRETCH * budget // work, MAX_LOG_BYTES // setup.log_bytes_per_trial)
    return max(1, min(fitting, MAX_STRETCH_TRIALS))


def working_bytes(setup: Setup, backend: Backend) -> int:
    """About what one job needs while it runs, besides its results."""
    logs = stretch_trials(setup, backend.budget) * setup.log_bytes_per_trial
    return setup.shape.working_bytes + backend.extra_bytes(setup.shape) + logs


def run_batch(
    jobs: Sequence[Job],
    backend: Backend,
    keep_going: Callable[[], bool] = lambda: True,
    after_stretch: Callable[[Job, int], None] = lambda job, trials: None,
) -> None:
    """Run jobs of one shape and recording until each has finished or diverged.

    If `keep_going` turns false, each job is left at the end of its last whole stretch.
    """
    if not any(job.remaining for job in jobs):
        return
    shape = jobs[0].setup.shape
    try:
        members = _build_members(jobs, keep_going)
    except CancelledError:
        return
    kernel = backend.load(members, shape)
    stretch = min(stretch_trials(job.setup, backend.budget) for job in jobs)

    while any(job.remaining for job in jobs) and keep_going():
        counts = [min(stretch, job.remaining) for job in jobs]
        starts = [
            job.state or initial_state(member, shape, backend.dtype)
            for job, member in zip(jobs, members, strict=True)
        ]
        state = stack(starts, backend.dtype)
        program, logs = _prepare(jobs, counts, backend)
        if not kernel.run(state, program, logs, backend.budget, keep_going):
            return
        state.counters[:, Counter.ROW] = 0
        for index, (job, count) in enumerate(zip(jobs, counts, strict=True)):
            if count == 0:
                continue
            if first_non_finite(state.member(index)):
                job.failure = _trace_divergence(job, count, members[index], starts[index], backend)
                after_stretch(job, job.setup.schedule.trials - job.done)
            else:
                job.accept(count, state.member(index), Logs(*(log[index] for log in logs)))
                after_stretch(job, count)


def _build_members(jobs: Sequence[Job], keep_going: Callable[[], bool]) -> list[Member]:
    if len(jobs) == 1:
        return [jobs[0].member(keep_going)]
    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(lambda job: job.member(keep_going), jobs))


def _prepare(
    jobs: Sequence[Job], counts: Sequence[int], backend: Backend
) -> tuple[np.ndarray, Logs]:
    """One program table and empty logs, long enough for the job that needs most."""
    shape, recording = jobs[0].setup.shape, jobs[0].setup.recording
    program = np.tile(rows(), (len(jobs), max(counts) * ROWS_PER_TRIAL, 1))
    when_steps = probed_steps = 0
    for table, job, count in zip(program, jobs, counts, strict=True):
        table[: count * ROWS_PER_TRIAL] = job.program(count)
        when_steps = max(when_steps, count * job.setup.parameters.post_cue_steps)
        probed = int(job.probed(count).sum())
        probed_steps = max(probed_steps, probed * len(PHASES) * job.setup.probed_steps)
    return program, new_logs(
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


def _trace_divergence(job: Job, count: int, member: Member, start: State, backend: Backend) -> str:
    """Replay a stretch in ever smaller pieces, down to the first step that is not finite.

    Infinities and NaN never leave the state again, so the kernels need not watch for them.
    """
    kernel = backend.load([member], job.setup.shape)
    program, logs = _prepare([job], [count], backend)
    good, budget = start, backend.budget
    while True:
        tried = stack([good], backend.dtype)
        finished = kernel.run(tried, program, logs, budget, lambda: False)
        variable = first_non_finite(tried)
        if variable and budget > 1:
            budget = max(1, budget // 8)
        elif variable or finished:
            break
        else:
            good = tried
    trial = job.setup.trial_numbers[job.done + good.counters[0, Counter.ROW] // ROWS_PER_TRIAL]
    return f"seed {job.seed}, trial {trial}: {variable or 'the state'} left the finite range"
