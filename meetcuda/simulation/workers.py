"""Spreads jobs over threads, or gathers them into batches for a GPU."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypeVar

from meetcuda.arguments import whole_number
from meetcuda.backends import choose_backend
from meetcuda.backends.base import Backend
from meetcuda.limits import available_memory, check_memory, core_count
from meetcuda.simulation.engine import run_batch
from meetcuda.simulation.job import Job
from meetcuda.simulation.meet import working_bytes
from meetcuda.simulation.setup import Setup

Progress = Callable[[int, int], None]
"""Called with the trials done and the trials in all, from any thread."""
Task = TypeVar("Task")
Result = TypeVar("Result")

# Jobs of this many shapes may wait for their batches to fill, which bounds a sweep's memory.
MAX_OPEN_BATCHES = 16


def counting(progress: Progress | None, total: int, done: int = 0) -> Callable[[int], None]:
    """A thread-safe function that adds trials to the count and reports it."""
    lock = threading.Lock()

    def add(trials: int) -> None:
        nonlocal done
        with lock:
            done += trials
            if progress:
                progress(done, total)

    add(0)
    return add


def in_batches(jobs: Iterable[Job], limit: Callable[[Setup], int]) -> Iterator[list[Job]]:
    """Group jobs that one kernel call can serve, at most `limit(setup)` of them."""
    filling: dict[object, tuple[int, list[Job]]] = {}
    for job in jobs:
        setup = job.setup
        kind = (setup.shape, setup.recording, setup.log_bytes_per_trial)
        if kind not in filling:
            filling[kind] = (limit(setup), [])
        size, batch = filling[kind]
        batch.append(job)
        if len(batch) >= size:
            yield filling.pop(kind)[1]
        elif len(filling) > MAX_OPEN_BATCHES:
            yield filling.pop(next(iter(filling)))[1]
    yield from (batch for _, batch in filling.values())


@contextmanager
def terminate_as_exit() -> Iterator[None]:
    """Let SIGTERM unwind the stack as Ctrl-C does, unless the program has its own handler."""

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def thread_count(threads: int | None) -> int:
    return min(
        core_count(), core_count() if threads is None else whole_number("threads", threads, 1)
    )


@contextmanager
def as_finished(
    pool: ThreadPoolExecutor,
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    in_flight: int,
    stop: threading.Event,
) -> Iterator[Iterator[Result]]:
    """The results as they come, drawing only as many tasks as are needed next.

    However the block ends, `stop` is set and no thread of the pool is still running.
    """

    def results(waiting: Iterator[Task]) -> Iterator[Result]:
        pending: set[Future[Result]] = set()
        while pending := pending | {
            pool.submit(work, t) for t in islice(waiting, in_flight - len(pending))
        }:
            # A signal can land on a worker thread; the timeout lets this one notice.
            done, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            while done:
                yield done.pop().result()

    with terminate_as_exit(), pool:
        try:
            yield results(iter(tasks))
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Workers:
    backend: Backend
    threads: int
    threads_each: int = 1
    """Cores that would idle may share a large network with its thread."""

    @classmethod
    def plan(
        cls,
        backend: str | Backend,
        threads: int | None,
        jobs: int,
        setups: Iterable[Setup],
        kept_bytes: int = 0,
    ) -> "Workers":
        """Choose the backend and the thread count, and refuse what will not fit in memory.

        Args:
            kept_bytes: The size of all results, if they stay in memory; else each thread is
                taken to hold one job's.
        """
        threads = None if threads is None else whole_number("threads", threads, 1)
        cores = thread_count(threads)
        first = next(setups := iter(setups))
        chosen = choose_backend(backend, jobs, cores, first.shape)
        each = max(
            working_bytes(setup, chosen) + (0 if kept_bytes else setup.result_bytes(1))
            for setup in chain([first], setups)
        )
        if threads is None:
            threads = max(1, min(core_count(), (available_memory() - kept_bytes) // each))
        threads = min(threads, max(1, jobs)) if chosen.threaded else 1
        check_memory(
            kept_bytes + threads * each, "use fewer seeds, trials or threads, or record less"
        )
        return cls(chosen, threads, max(1, cores // threads))

    def batch_limit(self, setup: Setup) -> int:
        return self.backend.batch_limit(working_bytes(setup, self.backend) + setup.result_bytes(1))

    def run(
        self,
        jobs: Iterable[Job],
        finished: Callable[[Job], None],
        after_stretch: Callable[[Job, int], None] = lambda job, trials: None,
    ) -> None:
        """Run the jobs, drawing only as many from `jobs` as are needed next.

        `finished` is called in this thread. However this returns, no worker is still running.
        """
        stop = threading.Event()
        # While one batch has a GPU, a second thread draws the next.
        threads, turn = (2, threading.Lock()) if self.backend.overlaps else (self.threads, None)

        def work(batch: list[Job]) -> list[Job]:
            run_batch(
                batch,
                self.backend,
                lambda: not stop.is_set(),
                after_stretch,
                self.threads_each,
                turn,
            )
            return batch

        batches = in_batches(jobs, self.batch_limit)
        # A batch waits behind each thread, so that none idles while a result is stored.
        in_flight = 2 * self.threads if self.backend.threaded else threads
        with as_finished(ThreadPoolExecutor(threads), work, batches, in_flight, stop) as results:
            for batch in results:
                while batch:  # a finished job holds its results
                    finished(batch.pop(0))
