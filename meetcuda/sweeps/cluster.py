"""Runs jobs on dask.distributed. Settings go out and finished files come back: no shared disk."""

import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from typing import Any

from meetcuda.errors import BackendError, InputError, MeetcudaError, needs_extra
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.meet.stretches import run_batch
from meetcuda.meet.workers import Workers, in_batches
from meetcuda.simulation.threads import Progress, counting, terminate_as_exit
from meetcuda.sweeps.store import RunStore, pack_run
from meetcuda.version import __version__

CONNECT_TIMEOUT_S = 5
Settings = dict[str, Any]


def capacity_here(settings: Settings, backend: str, runs: int) -> tuple[str, int]:
    """On a worker: its version, and how many such runs its device takes at once."""
    setup = Setup.from_json(settings)
    return __version__, Workers.plan(backend, 1, runs, [setup]).batch_limit(setup)


def check_version(version: str) -> None:
    """A worker may join at any time, so every batch asks."""
    if version != __version__:
        raise BackendError(f"a worker has meetcuda {__version__}, not {version}")


def run_here(
    batch: list[tuple[Settings, int]], backend: str, version: str = __version__
) -> list[bytes]:
    """On a worker: run one batch, in parts if it was sized for a larger worker."""
    check_version(version)
    jobs = [Job(Setup.from_json(settings), seed) for settings, seed in batch]
    workers = Workers.plan(backend, 1, len(jobs), [job.setup for job in jobs])
    for part in in_batches(jobs, workers.batch_limit):
        run_batch(part, workers.backend)
    return [pack_run(job, workers.backend.name) for job in jobs]


def _outcome(future: Any) -> Any:
    from distributed import KilledWorker

    error = future.exception()
    if error is not None and not isinstance(error, KilledWorker | CancelledError):
        raise BackendError(
            f"the worker that was given a run cannot run this sweep: {error}"
        ) from error
    return future.result()


class Cluster:
    def __init__(self, client: Any, backend: str, runs: int) -> None:
        self.client, self.backend, self.runs = client, backend, runs
        self.limits: dict[object, int] = {}

    @classmethod
    @contextmanager
    def connect(cls, scheduler: Any, backend: str, runs: int) -> Iterator["Cluster"]:
        """From an address, or from a Client, which is left open."""
        with needs_extra("dask"):
            from distributed import Client
            from distributed.utils import silence_logging_cmgr

        if isinstance(scheduler, Client):
            yield cls(scheduler, backend, runs)
            return
        if not isinstance(scheduler, str) or not scheduler.strip():
            raise InputError(f"scheduler is {scheduler!r}; give an address or a distributed.Client")
        try:
            client = Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise BackendError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        # Dask logs a traceback for a lost connection, which `fill` reports in one line.
        with silence_logging_cmgr(logging.CRITICAL), client:
            yield cls(client, backend, runs)

    def batch_limit(self, setup: Setup) -> int:
        """What the smallest worker takes, but small enough to give every worker some."""
        kind = (setup.shape, setup.log_bytes_per_trial)
        while kind not in self.limits:
            arguments = (setup.to_json(), self.backend, self.runs)
            # Only a waiting task makes an adaptive cluster start a worker. It also brings back
            # that worker's own OSError, which below could not be told from a lost connection.
            _outcome(self.client.submit(capacity_here, *arguments, pure=False))
            threads = self.client.nthreads()
            answers = self.client.run(capacity_here, *arguments, on_error="return")
            limits = []
            for worker, answer in answers.items():
                if isinstance(answer, OSError):
                    continue  # it died meanwhile
                if isinstance(answer, Exception):
                    raise BackendError(f"the worker {worker} cannot run this sweep: {answer}")
                if answer[0] != __version__:
                    raise BackendError(
                        f"the worker {worker} has meetcuda {answer[0]}, not {__version__}"
                    )
                limits.append(answer[1] // threads.get(worker, 1))
            if limits:
                self.limits[kind] = max(1, min(*limits, -(-self.runs // len(limits))))
        return self.limits[kind]

    def fill(
        self, store: RunStore, jobs: Iterable[Job], trials: int, progress: Progress | None
    ) -> None:
        def arguments(batch: list[Job]) -> tuple[Any, ...]:
            return [(job.setup.to_json(), job.seed) for job in batch], self.backend, __version__

        count = counting(progress, trials)
        with self.results(run_here, in_batches(jobs, self.batch_limit), arguments) as results:
            for batch, packed in results:
                for job, run in zip(batch, packed, strict=True):
                    store.put(job, run)
                    count(job.remaining)

    @property
    def threads(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    @contextmanager
    def results(
        self,
        work: Callable[..., Any],
        batches: Iterator[Any],
        arguments: Callable[[Any], tuple[Any, ...]],
    ) -> Iterator[Iterator[tuple[Any, Any]]]:
        """Each batch with its result. Dask reruns what a lost worker held.

        Only a few batches for each thread are out at a time.
        """
        from distributed import KilledWorker, as_completed

        pending: dict[Any, Any] = {}
        completed = as_completed(loop=self.client.loop)

        def finished() -> Iterator[tuple[Any, Any]]:
            while True:
                for batch in islice(batches, max(0, 2 * self.threads - len(pending))):
                    future = self.client.submit(work, *arguments(batch), pure=False)
                    pending[future] = batch
                    completed.add(future)
                if not pending:
                    return
                future = next(completed)
                yield pending.pop(future), _outcome(future)

        try:
            with terminate_as_exit():
                yield finished()
        except MeetcudaError:
            raise
        except (KilledWorker, CancelledError, OSError) as error:
            raise BackendError(
                f"the cluster failed; finished runs are kept, so run the command again. {error}"
            ) from error
        finally:
            for future in pending:
                future.release()
