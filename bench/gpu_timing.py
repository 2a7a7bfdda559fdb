"""The two launch styles and graph replay, timed on the device."""

from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import torch

import meetcuda
import workload
from meetcuda.backends.cuda import cuda_backend
from meetcuda.backends.layout import Counter, initial_state, new_logs, stack
from meetcuda.backends.program import Column
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup

BATCHES = (1, 16, 256)
STEPS = 1000


def _microseconds(launch: Callable[[], object], steps: int, repeats: int) -> float:
    launch()
    times = []
    for _ in range(repeats):
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record()
        launch()
        end.record()
        end.synchronize()
        times.append(1000 * start.elapsed_time(end) / steps)
    return median(times)


def _persistent(batch: int, repeats: int) -> float:
    backend, setup = cuda_backend(), Setup.create(workload.fig7(8))
    jobs = [Job(setup, seed) for seed in range(batch)]
    members, trials = [job.member() for job in jobs], setup.schedule.trials
    program = np.stack([job.program(trials) for job in jobs])
    state = stack(
        [initial_state(member, setup.shape, np.float32) for member in members], np.float32
    )
    when_steps = trials * setup.parameters.post_cue_steps
    logs = new_logs(batch, setup.shape, np.float32, when_steps=when_steps, slots=trials)
    arguments = backend.load(members, setup.shape).arguments(state, program, logs)

    def launch() -> None:
        arguments["counters"][:, Counter.ROW] = 0
        backend.ops.run_program(**arguments, budget=2**50)

    return _microseconds(launch, int(program[..., Column.STEPS].sum()), repeats)


def _stepped(batch: int, repeats: int) -> tuple[float, float]:
    stepper = meetcuda.Stepper(range(batch), backend="cuda")
    stepper.set(gate=[0, 1])

    def launch() -> None:
        for _ in range(STEPS):
            stepper.step()

    one_by_one = _microseconds(launch, batch * STEPS, repeats)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        launch()
    return one_by_one, _microseconds(graph.replay, batch * STEPS, repeats)


def launch_styles(repeats: int) -> list[dict[str, Any]]:
    """In µs for one step of one network of 1,000 neurons."""
    columns = ("batch", "persistent", "step kernel", "graph replay")
    return [
        dict(
            zip(
                columns,
                (batch, _persistent(batch, repeats), *_stepped(batch, repeats)),
                strict=True,
            )
        )
        for batch in BATCHES
    ]
