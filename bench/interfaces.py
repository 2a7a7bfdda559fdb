"""`Simulator`, `Stepper` and `fit` as contenders."""

import math
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import meetcuda
from meetcuda.backends.layout import Counter, State
from workload import Contender, Timing


def _timed(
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
    return _timed(
        lambda: own.run(inputs, teacher, gate, record=["traces"], bin=10), steps, own.state
    )


def stepper(steps: int, with_set: bool) -> Contender:
    own = meetcuda.Stepper(backend="cpu")
    own.set(gate=[0, 1])

    def work() -> None:
        for step in range(steps):
            if with_set:
                own.set(cue=step % 430 < 30, teacher=[step % 2], gate=[0, 1])
            own.step()

    return _timed(work, steps, own.state)


def one_person(trials: int, grid: int) -> dict[str, Contender]:
    """A whole fit of reaction times, rivals included, beside one run of the same trials."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "event": "go",
            "isi": random.integers(30, 150, trials),
            "RT": random.lognormal(-1, 0.2, trials),
        }
    )
    schedule = meetcuda.Schedule.from_sequence(
        list(zip(table.event, table.isi, strict=True)), ["go"]
    )
    steps = 860 * trials  # on average
    return {
        # One run is so short that the machine's noise would decide the ratio.
        "one plain run": _timed(
            lambda: [
                meetcuda.run(schedule, preset="steady", backend="cpu", threads=1)
                for _ in range(grid)
            ],
            grid * steps,
        ),
        "fit": _timed(
            lambda: meetcuda.fit(
                table, response="RT", kind="rt", grid=grid, trend=0, backend="cpu", threads=1
            ),
            steps,
        ),
    }
