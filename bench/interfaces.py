"""`Simulator` and `Stepper` as contenders."""

import math
import time
import warnings
from collections.abc import Callable

import numpy as np

import meetcuda
from meetcuda.backends.layout import Counter, State
from workload import Contender, Timing

TENSORS = (
    "when",
    "what",
    "spikes",
    "voltage",
    "traces",
    "weights",
    "identity_weights",
    "current",
    "controls",
)


def timed(
    work: Callable[[], object], steps: int, state: Callable[[], State] | None = None
) -> Contender:
    def contend() -> Timing:
        start = time.perf_counter()
        work()
        microseconds = 1e6 * (time.perf_counter() - start) / steps
        counters = state().counters[0] if state else None
        return Timing(
            microseconds,
            math.nan if counters is None else counters[Counter.SPIKES] / counters[Counter.CLOCK],
        )

    return contend


def simulator(steps: int, input_gain: float | None = None) -> Contender:
    """Twelve inputs that change at every step, learning at every step, and traces in bins of 10."""
    random = np.random.default_rng(0)
    inputs, teacher, gate = random.normal(size=(steps, 12)), *random.random((2, steps, 2))
    own = meetcuda.Simulator(inputs=12, outputs=2, input_gain=input_gain, backend="cpu", threads=1)

    def run() -> None:
        # Strong inputs make Euler's step overshoot, which does not matter to the time.
        with warnings.catch_warnings(action="ignore", category=meetcuda.MeetcudaWarning):
            own.run(inputs, teacher, gate, record=["traces"], bin=10)

    return timed(run, steps, own.state)


def stepper(steps: int, with_set: bool, in_use: bool = False) -> Contender:
    """A step checks each tensor that the user has taken. With `in_use`, that is all of them."""
    own = meetcuda.Stepper(backend="cpu")
    for name in TENSORS if in_use else ():
        getattr(own, name)
    own.set(gate=[0, 1])

    def work() -> None:
        for step in range(steps):
            if with_set:
                own.set(cue=step % 430 < 30, teacher=[step % 2], gate=[0, 1])
            own.step()

    return timed(work, steps, own.state)
