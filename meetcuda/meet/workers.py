"""Spreads jobs over threads, or gathers them into batches for a GPU."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain

from meetcuda.arguments import whole_number
from meetcuda.backends import choose_backend
from meetcuda.backends.base import Backend
from meetcuda.limits import check_memory
from meetcuda.machine import available_memory, core_count
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.meet.stretches import run_batch, working_bytes
from meetcuda.model.parameters import network_key
from meetcuda.simulation.threads import as_finished, thread_count

# Jobs of this many shapes may wait for their batches to fill, which bounds a sweep's memory.
MAX_OPEN_BATCHES = 16


def in_batches(
    jobs: Iterable[Job],
    limit: Callable[[Setup], int],
    has_room: Callable[[list[Job]], bool] = lambda batch: False,
) -> Iterator[list[Job]]:
    """Group jobs that one kernel call can serve, `limit(setup)` of them or while there is room."""
    filling: dict[object, tuple[int, list[Job]]] = {}
    for job in jobs:
        setup = job.setup
        kind = (setup.shape, setup.recording, setup.log_bytes_per_trial)
        if kind not in filling:
            filling[kind] = (limit(setup), [])
        size, batch = filling[kind]
        batch.append(job)
        if len(batch) >= size and not has_room(batch):
            yield filling.pop(kind)[1]
        elif len(filling) > MAX_OPEN_BATCHES:
            yield filling.pop(next(iter(filling)))[1]
    yield from (batch for _, batch in filling.values())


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

    def has_room(self, batch: list[Job]) -> bool:
        """For one more. Runs of one seed share their weights, so more fit than `batch_limit`."""
        setup, size = batch[0].setup, len(batch) + 1
        wirings = {job.setup.network or (job.seed, network_key(job.parameters())) for job in batch}
        saved = 2 * setup.shape.weight_bytes * (len(batch) - len(wirings)) // size
        each = working_bytes(setup, self.backend) + setup.result_bytes(1) - saved
        return size <= self.backend.batch_limit(each)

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
        threads, lock = (2, threading.Lock()) if self.backend.overlaps else (self.threads, None)

        def work(batch: list[Job]) -> list[Job]:
            run_batch(
                batch,
                self.backend,
                lambda: not stop.is_set(),
                after_stretch,
                self.threads_each,
                lock,
            )
            return batch

        batches = in_batches(jobs, self.batch_limit, self.has_room)
        # A batch waits behind each thread, so that none idles while a result is stored.
        in_flight = 2 * self.threads if self.backend.threaded else threads
        with as_finished(ThreadPoolExecutor(threads), work, batches, in_flight, stop) as results:
            for batch in results:
                while batch:  # a finished job holds its results
                    finished(batch.pop(0))
