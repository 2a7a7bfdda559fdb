"""Takes one batch of jobs through their task, a short stretch at a time."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import chain, pairwise

from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import Logs, Member, State, first_non_finite
from meetcuda.limits import core_count
from meetcuda.simulation import meet
from meetcuda.simulation.job import Job
from meetcuda.simulation.meet import BUDGETS_PER_STRETCH as BUDGETS_PER_STRETCH
from meetcuda.simulation.meet import MAX_LOG_BYTES as MAX_LOG_BYTES
from meetcuda.simulation.meet import MAX_STRETCH_TRIALS as MAX_STRETCH_TRIALS
from meetcuda.simulation.meet import Stretch
from meetcuda.simulation.meet import stretch_trials as stretch_trials
from meetcuda.simulation.meet import working_bytes as working_bytes

Finished = tuple[Stretch, State, State]
"""A stretch that has run, with the batch's state before and after it."""


def run_batch(
    jobs: Sequence[Job],
    backend: Backend,
    keep_going: Callable[[], bool] = lambda: True,
    after_stretch: Callable[[Job, int], None] = lambda job, trials: None,
    threads: int = 1,
    turn: AbstractContextManager[object] | None = None,
) -> None:
    """Run jobs of one shape and recording until each has finished or diverged.

    If `keep_going` turns false, each job is left at the end of its last whole stretch.

    Args:
        turn: Held while this batch has the device. The networks are drawn before that.
    """
    if not any(job.remaining for job in jobs):
        return
    try:
        members = _build_members(jobs, keep_going)
    except CancelledError:
        return
    batch = Batch(members, jobs[0].setup.shape, backend, [job.state for job in jobs], threads)
    in_order = _overlapped if backend.overlaps else _in_turn
    with (
        turn or nullcontext(),
        closing(in_order(batch, meet.stretches(jobs, backend), keep_going)) as finished,
    ):
        for stretch, before, after in finished:
            for index, (job, count) in enumerate(zip(jobs, stretch.counts, strict=True)):
                if count == 0 or job.failure:
                    continue
                if first_non_finite(after.member(index)):
                    found = batch.find_divergence(
                        index, before, stretch.program, stretch.logs, stretch.signals
                    )
                    count, job.failure = job.remaining, meet.describe(job, found)
                else:
                    job.accept(
                        count, after.member(index), Logs(*(log[index] for log in stretch.logs))
                    )
                after_stretch(job, count)


def _build_members(jobs: Sequence[Job], keep_going: Callable[[], bool]) -> list[Member]:
    if len(jobs) == 1:
        return [jobs[0].member(keep_going)]
    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(lambda job: job.member(keep_going), jobs))


def _run(batch: Batch, stretch: Stretch, keep_going: Callable[[], bool]) -> Finished | None:
    before = batch.state
    if keep_going() and batch.run(stretch.program, stretch.logs, stretch.signals, keep_going):
        return stretch, before, batch.state
    return None


def _in_turn(
    batch: Batch, stretches: Iterator[Stretch], keep_going: Callable[[], bool]
) -> Generator[Finished, None, None]:
    for stretch in stretches:
        if not (finished := _run(batch, stretch, keep_going)):
            return
        yield finished


def _overlapped(
    batch: Batch, stretches: Iterator[Stretch], keep_going: Callable[[], bool]
) -> Generator[Finished, None, None]:
    """While the device runs one stretch, this thread scores the last and compiles the next."""
    wanted = True
    with ThreadPoolExecutor(1) as driver:
        running = (
            driver.submit(_run, batch, s, lambda: wanted and keep_going()) for s in stretches
        )
        try:
            for this, _queued in pairwise(chain(running, [None])):
                if not (this and (finished := this.result())):
                    return
                yield finished
        finally:
            wanted = False
