"""Work on threads that reports its progress, and stops on Ctrl-C or SIGTERM."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

from meetcuda.arguments import whole_number
from meetcuda.machine import core_count

Progress = Callable[[int, int], None]
"""Called with the trials done and the trials in all, from any thread."""
Task = TypeVar("Task")
Result = TypeVar("Result")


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
