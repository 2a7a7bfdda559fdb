"""One reservoir, many readouts.

Without feedback or a stimulus input, a seed's spikes are the same for every sequence of trials and
every learning rate. So the reservoir runs once, a stretch at a time, and each stretch's traces
train all the readouts. Each gets the bits of a full run.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import (
    Member,
    ReadoutBank,
    Signals,
    aligned_zeros,
    first_non_finite,
    new_logs,
)
from meetcuda.errors import DivergenceError
from meetcuda.network import draw_network
from meetcuda.parameters import Parameters
from meetcuda.rules import as_rule
from meetcuda.simulation.setup import shape_of
from meetcuda.streams import noise_key
from meetcuda.task.lessons import (
    ROWS_PER_PHASE,
    Lessons,
    identity_lessons,
    reservoir_program,
    timing_lessons,
)
from meetcuda.task.trials import PHASES, Trials

STRETCH_BYTES = 12_000_000
MAX_STRETCH_TRIALS = 50
# Several tasks for each thread even out their ends.
TASKS_PER_THREAD = 2


class Pupil(NamedTuple):
    """One sequence of trials, and the rates at which it is learned. All have as many rates."""

    trials: Trials
    what_rates: Sequence[float]
    when_rates: Sequence[float]


Tested = Callable[[slice, slice, np.ndarray, np.ndarray], None]
"""Takes some pupils, some trials, and both readouts after each trial: (pupils, rates, trials,
channels) and (pupils, rates, trials, time, channels). It is called from any thread."""


class _Readouts:
    """Of one pathway, for some pupils: a readout for each pupil, rate and channel."""

    def __init__(
        self,
        lessons: Sequence[Lessons],
        rates: np.ndarray,
        length: int,
        cues: int,
        width: int,
        backend: Backend,
    ) -> None:
        self.backend = backend
        self.shape = (*rates.shape, len(lessons[0].spans))
        self.rates = self._each(rates[..., None], backend.dtype)
        self.weights = aligned_zeros((len(self.rates), cues, width), backend.dtype)
        # A pupil whose trials have ended has the cue -1, and sits out.
        self.spans, self.teaching = (
            np.array(
                [
                    np.pad(a, ((0, 0), (0, length - a.shape[1]), (0, 0)), constant_values=-1)
                    for a in part
                ]
            )
            for part in zip(*lessons, strict=True)
        )

    def _each(self, values: np.ndarray, dtype: type) -> np.ndarray:
        each = aligned_zeros((*self.shape, *values.shape[3:]), dtype)
        each[:] = values
        return each.reshape(math.prod(self.shape), *values.shape[3:])

    def run(self, traces: np.ndarray, trials: slice, deferred: bool) -> np.ndarray:
        backend, count, steps = self.backend, len(traces), traces.shape[2]
        outputs = aligned_zeros((*self.shape, count, steps), backend.dtype)
        if outputs.size:
            bank = ReadoutBank(
                traces,
                self._each(self.spans[:, None, :, trials], np.int32),
                self._each(self.teaching[:, None, :, trials], backend.dtype),
                self.rates,
                self.weights,
                outputs.reshape(-1, count, steps),
                deferred,
            )
            backend.run_readouts(bank)
        return np.moveaxis(outputs, 2, -1)


def run_shared(
    pupils: Sequence[Pupil],
    p: Parameters,
    rule: str,
    channels: int,
    seed: int,
    backend: Backend,
    tested: Tested,
    keep_going: Callable[[], bool] = lambda: True,
    threads: int = 1,
) -> None:
    """The pupils' pauses must agree as far as each goes, as those of given trials do.

    Raises:
        CancelledError: Once `keep_going` turns false.
    """
    jitters = max((pupil.trials.jitter_steps for pupil in pupils), key=len)
    if any((t.jitter_steps != jitters[: len(t)]).any() for t, _, _ in pupils):
        raise ValueError("these trials have different pauses, so they cannot share a reservoir")
    switches, width = as_rule(rule), shape_of(p, 1, rule).pool_width
    cues, timed = 1 + max(int(t.cue.max()) for t, _, _ in pupils), bool(len(pupils[0].when_rates))
    tasks = min(len(pupils), 1 if threads == 1 else TASKS_PER_THREAD * threads)
    shares = [slice(*ends) for ends in pairwise(np.linspace(0, len(pupils), tasks + 1, dtype=int))]

    def readouts(own: Sequence[Pupil]) -> list[_Readouts]:
        what = [identity_lessons(t, channels) for t, _, _ in own], [r for _, r, _ in own]
        when = [timing_lessons(t, p, switches, channels) for t, _, _ in own], [r for *_, r in own]
        return [
            _Readouts(lessons, np.array(rates) * scale, len(jitters), cues, width, backend)
            for (lessons, rates), scale in ((what, 1), (when, p.dt_ms))
        ]

    def learn(task: int, trials: slice, traces: np.ndarray, means: np.ndarray) -> None:
        what, when = banks[task]
        outputs = what.run(means, trials, False)[..., 0, :]
        tested(shares[task], trials, outputs, when.run(traces, trials, switches.deferred))

    banks = [readouts(pupils[share]) for share in shares]
    per_step = max(len(PHASES) * width * timed, sum(len(when.rates) for _, when in banks), 1)
    length = min(MAX_STRETCH_TRIALS, max(1, STRETCH_BYTES // (4 * per_step * p.post_cue_steps)))
    stretches = _stretches(jitters, p, seed, backend, length, timed, keep_going)
    with ThreadPoolExecutor(threads) as pool:
        stretch = next(stretches, None)
        while stretch:
            coming = pool.submit(next, stretches, None)
            for learning in [pool.submit(learn, task, *stretch) for task in range(tasks)]:
                learning.result()
            stretch = coming.result()
    if not all(np.isfinite(each.weights).all() for bank in banks for each in bank):
        raise DivergenceError(f"seed {seed}: a readout's weights left the finite range")


def _stretches(
    jitters: np.ndarray,
    p: Parameters,
    seed: int,
    backend: Backend,
    length: int,
    timed: bool,
    keep_going: Callable[[], bool],
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Some trials, their traces and their mean traces: (trials, phases, steps or 1, pool)."""
    shape, steps = shape_of(p, 1, "hebbian"), p.post_cue_steps
    batch = Batch([Member(draw_network(p, seed, keep_going), p, noise_key(seed))], shape, backend)
    for trials in (slice(first, first + length) for first in range(0, len(jitters), length)):
        phases, bin = jitters[trials].shape, 1 if timed else steps
        traces = aligned_zeros((*phases, steps // bin, shape.pool_width), backend.dtype)
        program, before = reservoir_program(jitters[trials], p)[None], batch.state
        logs = new_logs(1, shape, backend.dtype, when_steps=jitters[trials].size * steps)
        signals = Signals(trace_log=traces.reshape(1, -1, shape.pool_width), bin=bin)
        if not (keep_going() and batch.run(program, logs, signals, keep_going)):
            raise CancelledError
        if first_non_finite(batch.state):
            variable, row, _ = batch.find_divergence(0, before, program, logs, signals)
            trial = trials.start + row // (len(PHASES) * ROWS_PER_PHASE) + 1
            raise DivergenceError(f"seed {seed}, trial {trial}: {variable} left the finite range")
        # NumPy adds the steps in order here, as the kernels do.
        means = aligned_zeros((*phases, 1, shape.pool_width), backend.dtype)
        np.multiply(traces.sum(axis=2, keepdims=True), 1 / backend.dtype(steps), out=means)
        yield trials, traces, means
