"""The reservoir's readouts through real trials, reduced to a few numbers for each trial."""

import hashlib
import json
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice

import numpy as np

from meetcuda.backends import choose_backend
from meetcuda.backends.base import Backend
from meetcuda.errors import DivergenceError
from meetcuda.lab.regressors.beliefs import UNTRAINED, latest_trials, timing_of_readout
from meetcuda.limits import check_memory
from meetcuda.meet.job import Job
from meetcuda.meet.recording import Recording
from meetcuda.meet.setup import Setup
from meetcuda.meet.shared import STRETCH_BYTES, TrialsAndRates, run_shared
from meetcuda.meet.workers import Workers
from meetcuda.model.rules import as_rule
from meetcuda.simulation.threads import as_finished, thread_count
from meetcuda.task.lessons import can_share_reservoir
from meetcuda.task.trials import Trials, draw_trials

# One pass over a reservoir serves readouts with this many bytes of weights, or this many timing
# readouts. Past that the reservoir is a small share of the work, and a stop would lose more.
PASS_BYTES, PASS_TIMING_READOUTS = 30_000_000, 1500

Readouts = dict[str, np.ndarray]
"""`what` after each trial, and the parts of a `Timing` before it; each (rates, trials, ...)."""


@dataclass(frozen=True, eq=False)
class Request:
    """One group's trials through one seed's network. The rates replace those of the setup.

    Attributes:
        parts: Those of a `Timing` that are wanted. With none, the timing readout is not needed.
    """

    setup: Setup
    seed: int
    what_rates: tuple[float, ...]
    when_rates: tuple[float, ...]
    parts: tuple[str, ...]

    @cached_property
    def key(self) -> str:
        text = json.dumps([self.setup.key, self.seed, self.what_rates, self.when_rates, self.parts])
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    @cached_property
    def trials(self) -> Trials:
        return draw_trials(self.setup.schedule, self.setup.parameters, self.seed)

    @property
    def timing_rates(self) -> tuple[float, ...]:
        """Those that need a readout."""
        return self.when_rates if self.parts else ()

    def full_runs(self) -> list[Job]:
        """Without feedback the two readouts learn apart, so one run serves a rate of each."""
        length, jobs = max(len(self.what_rates), len(self.when_rates)), []
        for what, when in islice(zip(cycle(self.what_rates), cycle(self.when_rates)), length):
            rates = {"learning_rate_what": what, "learning_rate_when": when}
            p = self.setup.parameters.model_copy(update=rates)
            setup = replace(self.setup, parameters=p, recording=Recording(traces=bool(self.parts)))
            jobs.append(Job(setup, self.seed))
        return jobs

    def reduced(self, what: np.ndarray, when: np.ndarray | None) -> Readouts:
        """From one full run's outputs after each trial."""
        if not self.parts or when is None:
            return {"what": what}
        trials, p = self.trials, self.setup.parameters
        # A test trial follows its training trial, so it is the expectation for that cue's next.
        previous = latest_trials(trials.cue, trials.cue)
        before = when[previous]
        before[previous < 0] = UNTRAINED
        timing = timing_of_readout(before, trials.isi_steps, p.steps(p.event_ms), self.parts)
        return {"what": what} | timing

    def joined(self, runs: Sequence[Readouts]) -> Readouts:
        counts = dict.fromkeys(self.parts, len(self.when_rates)) | {"what": len(self.what_rates)}
        return {name: np.array([run[name] for run in runs[:n]]) for name, n in counts.items()}


Finished = Callable[[dict[Request, Readouts]], None]


class ReadoutPlan:
    """How some requests will be served. Making one refuses what would not fit in memory.

    The requests differ in their trials, seeds and rates alone.
    """

    def __init__(
        self, requests: Sequence[Request], backend: str | Backend, threads: int | None
    ) -> None:
        self.requests, self.threads, setup = requests, thread_count(threads), requests[0].setup
        self.passes: list[list[Request]] = []
        runs = sum(max(len(r.what_rates), len(r.when_rates)) for r in requests)
        shares = can_share_reservoir(setup.parameters, as_rule(setup.rule))
        if shares and runs > len(seeds := {request.seed for request in requests}):
            self.backend = choose_backend(backend, len(seeds), self.threads, setup.shape)
            if self.backend.runs_readouts:
                self.passes = list(in_passes(requests))
                each = setup.shape.working_bytes + PASS_BYTES + 6 * STRETCH_BYTES
                check_memory(min(self.threads, len(self.passes)) * each, "use fewer threads")
                return
        setups = (request.full_runs()[0].setup for request in requests)
        self.workers = Workers.plan(backend, threads, runs, setups)

    def run(self, finished: Finished, count: Callable[[int], None]) -> None:
        """`finished` is called in this thread, and `count` with trials from any."""
        if not self.passes:
            return self._run_in_full(finished, count)
        stop, side_by_side = threading.Event(), min(self.threads, len(self.passes))

        def one_pass(requests: list[Request]) -> dict[Request, Readouts]:
            collector, setup = _Collector(requests, count), requests[0].setup
            run_shared(
                [TrialsAndRates(r.trials, r.what_rates, r.timing_rates) for r in requests],
                setup.parameters,
                setup.rule,
                setup.shape.channels,
                requests[0].seed,
                self.backend,
                collector.add,
                lambda: not stop.is_set(),
                self.threads // side_by_side,
            )
            return collector.readouts()

        pool = ThreadPoolExecutor(side_by_side)
        with as_finished(pool, one_pass, self.passes, side_by_side + 1, stop) as results:
            for readouts in results:
                finished(readouts)

    def _run_in_full(self, finished: Finished, count: Callable[[int], None]) -> None:
        owners: dict[Job, tuple[Request, int, int]] = {}
        runs: dict[Request, dict[int, Readouts]] = defaultdict(dict)

        def jobs() -> Iterator[Job]:
            for request in self.requests:
                own = request.full_runs()
                owners.update({job: (request, n, len(own)) for n, job in enumerate(own)})
                yield from (own.pop(0) for _ in range(len(own)))  # a finished job holds its results

        def reduce(job: Job) -> None:
            if job.failure:
                raise DivergenceError(job.failure)
            request, place, length = owners.pop(job)
            names = [name for name in ("what", "when") if name in job.parts[0]]
            outputs = {name: np.concatenate([part[name] for part in job.parts]) for name in names}
            runs[request][place] = request.reduced(outputs["what"], outputs.get("when"))
            if len(runs[request]) == length:
                in_order = [run for _, run in sorted(runs.pop(request).items())]
                finished({request: request.joined(in_order)})

        self.workers.run(jobs(), reduce, lambda job, trials: count(0 if owners[job][1] else trials))


def in_passes(requests: Sequence[Request], most: float = math.inf) -> Iterator[list[Request]]:
    """Those that one run of a reservoir can serve, and `most` at the most."""
    alike = defaultdict(list)
    for request in requests:
        alike[request.seed, len(request.what_rates), len(request.when_rates)].append(request)
    for (_, what, _), own in alike.items():
        shape, timing = own[0].setup.shape, len(own[0].timing_rates)
        cues = max(request.setup.shape.cues for request in own)
        limit = PASS_BYTES / (4 * shape.pool_width * shape.channels * cues * (what + timing))
        limit = min(most, limit, PASS_TIMING_READOUTS / (timing * shape.channels or 1e-9))
        size = math.ceil(len(own) / math.ceil(len(own) / max(1, int(limit))))
        # Like lengths go together, so that the reservoir does not run long for few.
        own.sort(key=lambda request: request.setup.schedule.trials)
        yield from (own[first : first + size] for first in range(0, len(own), size))


class _Collector:
    """Reduces each stretch as it is made.

    A test trial is the expectation for the next trial with its cue, so it is measured against that.
    """

    def __init__(self, requests: Sequence[Request], count: Callable[[int], None]) -> None:
        p = requests[0].setup.parameters
        self.requests, self.count, self.parts = requests, count, requests[0].parts
        self.window, self.steps = p.steps(p.event_ms), p.post_cue_steps
        self.lengths = np.array([len(request.trials) for request in requests])
        self.previous = [latest_trials(r.trials.cue, r.trials.cue) for r in requests]
        self.coming = np.zeros((len(requests), 1, self.lengths.max()), int)
        for coming, request, previous in zip(self.coming, requests, self.previous, strict=True):
            coming[0, previous[previous >= 0]] = request.trials.isi_steps[previous >= 0]
        self.after: Readouts = {}
        self.lock = threading.Lock()

    def add(self, sequences: slice, trials: slice, what: np.ndarray, when: np.ndarray) -> None:
        found = {"what": what}
        if self.parts:
            onsets = self.coming[sequences, :, trials]
            found |= timing_of_readout(when, onsets, self.window, self.parts)
        for name, values in found.items():
            shape = (len(self.requests), values.shape[1], self.coming.shape[2], *values.shape[3:])
            with self.lock:
                if name not in self.after:
                    self.after[name] = np.zeros(shape, values.dtype)
            self.after[name][sequences, :, trials] = values
        self.count(int((self.lengths[sequences] - trials.start).clip(0, what.shape[2]).sum()))

    def readouts(self) -> dict[Request, Readouts]:
        found = {}
        for place, (request, previous) in enumerate(zip(self.requests, self.previous, strict=True)):
            found[request] = own = {"what": self.after["what"][place, :, : len(previous)].copy()}
            if not self.parts:
                continue
            onsets = request.trials.isi_steps[previous < 0]
            flat = np.full((len(onsets), self.steps, own["what"].shape[-1]), UNTRAINED, np.float32)
            for name, untrained in timing_of_readout(flat, onsets, self.window, self.parts).items():
                own[name] = self.after[name][place][:, previous]
                own[name][:, previous < 0] = untrained
        return found
