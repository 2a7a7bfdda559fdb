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
from meetcuda.backends.batch import Batch, Divergence
from meetcuda.backends.layout import (
    ReadoutBank,
    Signals,
    aligned_zeros,
    new_logs,
)
from meetcuda.errors import DivergenceError
from meetcuda.model.parameters import Parameters
from meetcuda.model.rules import as_rule
from meetcuda.simulation.engine import Stretch, draw_member, drive, left_the_range
from meetcuda.simulation.settings import shape_of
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


class TrialsAndRates(NamedTuple):
    """One sequence of trials, and the rates at which it is learned. All have as many rates."""

    trials: Trials
    what_rates: Sequence[float]
    when_rates: Sequence[float]


Tested = Callable[[slice, slice, np.ndarray, np.ndarray], None]
"""Takes some sequences, some trials, and both readouts after each trial: (sequences, rates, trials,
channels) and (sequences, rates, trials, time, channels). It is called from any thread."""


class _Readouts:
    """Of one pathway, for some sequences: a readout for each sequence, rate and channel."""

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
        # A sequence whose trials have ended has the cue -1, and sits out.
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
    sequences: Sequence[TrialsAndRates],
    p: Parameters,
    rule: str,
    channels: int,
    seed: int,
    backend: Backend,
    tested: Tested,
    keep_going: Callable[[], bool] = lambda: True,
    threads: int = 1,
) -> None:
    """The sequences' pauses must agree as far as each goes, as those of given trials do.

    Raises:
        CancelledError: Once `keep_going` turns false.
    """
    jitters = max((sequence.trials.jitter_steps for sequence in sequences), key=len)
    if any((t.jitter_steps != jitters[: len(t)]).any() for t, _, _ in sequences):
        raise ValueError("these trials have different pauses, so they cannot share a reservoir")
    switches, width = as_rule(rule), shape_of(p, 1, rule).pool_width
    cues, timed = (
        1 + max(int(t.cue.max()) for t, _, _ in sequences),
        bool(len(sequences[0].when_rates)),
    )
    tasks = min(len(sequences), 1 if threads == 1 else TASKS_PER_THREAD * threads)
    shares = [
        slice(*ends) for ends in pairwise(np.linspace(0, len(sequences), tasks + 1, dtype=int))
    ]

    def readouts(own: Sequence[TrialsAndRates]) -> list[_Readouts]:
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

    banks = [readouts(sequences[share]) for share in shares]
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
        raise DivergenceError(left_the_range(f"seed {seed}", "a readout's weights"))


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
    batch, bin = (
        Batch([draw_member(p, seed, None, keep_going)], shape, backend),
        1 if timed else steps,
    )

    def place(index: int, found: Divergence) -> str:
        trial = trials.start + found.row // (len(PHASES) * ROWS_PER_PHASE) + 1
        return f"seed {seed}, trial {trial}"

    for trials in (slice(first, first + length) for first in range(0, len(jitters), length)):
        phases = jitters[trials].shape
        traces = aligned_zeros((*phases, steps // bin, shape.pool_width), backend.dtype)
        stretch = Stretch(
            reservoir_program(jitters[trials], p)[None],
            new_logs(1, shape, backend.dtype, when_steps=jitters[trials].size * steps),
            Signals(trace_log=traces.reshape(1, -1, shape.pool_width), bin=bin),
        )
        if not (finished := next(drive(batch, [stretch], keep_going), None)):
            raise CancelledError
        finished.raise_if_diverged(place)
        # NumPy adds the steps in order here, as the kernels do.
        means = aligned_zeros((*phases, 1, shape.pool_width), backend.dtype)
        np.multiply(traces.sum(axis=2, keepdims=True), 1 / backend.dtype(steps), out=means)
        yield trials, traces, means
