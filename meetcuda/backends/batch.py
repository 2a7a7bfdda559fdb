"""Networks with their state, on a kernel. It knows programs, and no task."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from meetcuda.backends.base import Backend, Stepping
from meetcuda.backends.layout import (
    BatchMember,
    Counter,
    Logs,
    Shape,
    Signals,
    State,
    first_non_finite,
    initial_state,
    stack,
)

# Below this many weights a step is too short to share among threads.
WEIGHTS_PER_THREAD = 8_000_000
# A network's share of a call must outlast bringing it back into the cache.
NETWORKS_PER_BUDGET = 8


class Divergence(NamedTuple):
    variable: str
    row: int
    clock: int


class Batch:
    """Networks of one shape, loaded on a backend.

    Args:
        states: Where each network starts; None for one that is new.
        threads: CPU threads. They take a network each, or share a single large one.
    """

    def __init__(
        self,
        members: Sequence[BatchMember],
        shape: Shape,
        backend: Backend,
        states: Sequence[State | None] = (),
        threads: int = 1,
    ) -> None:
        self.members, self.shape, self.backend = members, shape, backend
        self.kernel = backend.load(members, shape)
        shares = 1 if shape.synapses else shape.weight_bytes // WEIGHTS_PER_THREAD
        self.kernel.threads = max(1, min(threads, len(members) if len(members) > 1 else shares))
        # On a CPU, networks that wait for a thread lengthen the time between two pauses.
        each_thread = math.ceil(len(members) / self.kernel.threads) if backend.threaded else 1
        self.budget = max(1, backend.budget // math.ceil(each_thread / NETWORKS_PER_BUDGET))
        starts = [
            state or initial_state(member, shape, backend.dtype)
            for member, state in zip(members, states or [None] * len(members), strict=True)
        ]
        self.state = stack(starts, backend.dtype)

    @property
    def state(self) -> State:
        """After the last whole program. It is replaced, never changed, so it can be kept."""
        return self._state

    @state.setter
    def state(self, state: State) -> None:
        self._state, self.kernel.holds_state = state, False

    def run(
        self,
        program: np.ndarray,
        logs: Logs,
        signals: Signals | None = None,
        keep_going: Callable[[], bool] = lambda: True,
    ) -> bool:
        """Take each network through its program. If that is cut short, the state is as it was."""
        state = stack([self.state], self.backend.dtype)
        more = () if signals is None else (signals,)
        finished = False
        try:
            finished = self.kernel.run(state, program, logs, self.budget, keep_going, *more)
        finally:
            if finished:
                state.counters[:, Counter.ROW] = 0
                self._state = state
            self.kernel.holds_state = finished
        return finished

    def prepare_step(self, rows: np.ndarray, logs: Logs) -> Stepping:
        """The step kernel, on a copy of the state, with one row of a program for each network."""
        return self.kernel.prepare_step(
            stack([self.state], self.backend.dtype), rows[:, None], logs
        )

    def find_divergence(
        self,
        index: int,
        start: State,
        program: np.ndarray,
        logs: Logs,
        signals: Signals | None = None,
    ) -> Divergence:
        """Replay one network in ever smaller pieces, down to the first step that is not finite.

        Infinities and NaN never leave the state again, so the kernels need not watch for them.
        """
        kernel = self.backend.load([self.members[index]], self.shape)
        own = slice(index, index + 1)
        program, logs = program[own].copy(), Logs(*(log[own].copy() for log in logs))
        more = () if signals is None else (signals.member(index),)
        good, budget = start.member(index), self.backend.budget
        while True:
            tried = stack([good], self.backend.dtype)
            finished = kernel.run(tried, program, logs, budget, lambda: False, *more)
            variable = first_non_finite(tried)
            if variable and budget > 1:
                budget = max(1, budget // 8)
            elif variable or finished:
                row, clock = good.counters[0, [Counter.ROW, Counter.CLOCK]].tolist()
                return Divergence(variable or "the state", row, clock)
            else:
                good = tried
