"""One MEET trial, again and again, by each way of running it on a GPU and by one CPU core."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from meetcuda.backends.batch import Batch
from meetcuda.backends.cuda import CudaBackend
from meetcuda.backends.layout import BatchMember, Counter, Shape, new_logs
from meetcuda.backends.native import CpuBackend, NativeBackend, NativeKernel
from meetcuda.backends.program import Column, Flag
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.model import equations
from meetcuda.model.network import draw_network
from workload import fig7

RULES = {"Hebbian": "hebbian", "FORCE": "force"}
_EACH_STEP = Flag.LEARN | Flag.DEFER | Flag.AVERAGE


class Effort(NamedTuple):
    params: dict[str, Any]
    several: int
    trials_in_a_launch: int
    seconds: float
    """The least that one round lasts."""


FULL = Effort({}, 16, 8, 0.15)
BRIEF = Effort({"n_neurons": 70, "jitter_ms": 2, "baseline_ms": 2, "cue_ms": 6}, 2, 1, 0)


class Trial(NamedTuple):
    """The first of Figure 7, with its training and its test."""

    shape: Shape
    program: np.ndarray
    member: BatchMember

    @classmethod
    def under(cls, rule: str, params: dict[str, Any]) -> "Trial":
        job = Job(Setup.create(fig7(4), rule, params=params), 0)
        return cls(job.setup.shape, job.program(1), job.member())

    @property
    def steps(self) -> int:
        return int(self.program[:, Column.STEPS].sum())


def persistent(trial: Trial, batch: Batch, trials: int) -> Callable[[], None]:
    size, backend = len(batch.members), cast(NativeBackend, batch.backend)
    program = np.tile(trial.program, (size, trials, 1))
    logs = new_logs(size, trial.shape, np.float32, when_steps=trial.steps, slots=1)
    kernel = cast(NativeKernel, batch.kernel)
    arguments = kernel.arguments(batch.state, program, logs)
    arguments["budget"] = backend.budget

    def run() -> None:
        arguments["counters"][:, Counter.ROW] = 0
        while (arguments["counters"].cpu()[:, Counter.ROW] < program.shape[1]).any():
            backend.launch("run_program", arguments)
            arguments["checked"] = True

    return run


def launch_a_step(trial: Trial, batch: Batch, from_graphs: bool) -> Callable[[], None]:
    """What happens once at a row's end, such as the identity readout, is left out."""
    size = len(batch.members)
    rows = np.repeat(trial.program[:, None, None], size, axis=1)
    rows[..., Column.FLAGS] &= _EACH_STEP
    rows[..., Column.RESTORE] = 0
    tensors, launch = batch.prepare_step(
        rows[0, :, 0].copy(), new_logs(size, trial.shape, np.float32)
    )
    on_device = torch.from_numpy(rows).to(tensors["program"].device)

    def take(steps: int) -> None:
        for _ in range(steps):
            launch()

    stretches = [
        (row, _captured(partial(take, steps)) if from_graphs else partial(take, steps))
        for row, steps in zip(on_device, trial.program[:, Column.STEPS], strict=True)
        if steps
    ]

    def run() -> None:
        for row, take_its_steps in stretches:
            tensors["program"].copy_(row)
            take_its_steps()

    return run


def _captured(run: Callable[[], None]) -> Callable[[], None]:
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        run()
    return graph.replay


def pure_torch(trial: Trial, device: torch.device) -> Callable[[], None]:
    """The plain equations with a dense product, one network at a time, as the paper ran them."""
    (network, p, _), shape = trial.member, trial.shape

    def tensor(values: Any) -> torch.Tensor:
        return torch.tensor(np.asarray(values), dtype=torch.float32).to(device)

    def bits(mask: int, count: int = shape.channels) -> np.ndarray:
        return mask >> np.arange(count) & 1

    fixed = equations.Reservoir.of(network, shape.channels, torch.float32)
    net = equations.Reservoir(*(part.to(device) for part in fixed))
    inputs = np.vstack([network.cue_weights, network.stimulus_weights[: shape.channels]])
    rows = [
        (
            row[Column.STEPS],
            row[Column.FLAGS] & Flag.LEARN,
            tensor(network.bias + bits(row[Column.INPUTS], len(inputs)) @ inputs),
            tensor(bits(row[Column.TEACHER])),
            tensor(bits(row[Column.GATE])),
        )
        for row in trial.program.tolist()
    ]
    voltage, pool = np.full(shape.n_neurons, p.start_voltage), np.zeros(shape.pool_size)
    start = (voltage, network.b * voltage, 0 * voltage, 0 * voltage, pool, pool, bits(0))
    now = equations.Activity(*map(tensor, start))
    phi = tensor(np.zeros((shape.pool_size, shape.channels)))
    covariance = tensor(np.eye(shape.pool_size) / p.alpha_when)

    def run() -> None:
        nonlocal now, phi, covariance
        for steps, learns, drive, teacher, gate in rows:
            for _ in range(steps):
                now, _ = equations.step(now, drive, phi, net, p, dense=True)
                if not learns:
                    continue
                rate, along = p.learning_rate_when * p.dt_ms, now.r
                if shape.least_squares:
                    along, covariance, _ = equations.least_squares(covariance, now.r, p)
                    rate = p.force_gain
                phi = equations.gated_update(phi, rate, along, teacher, now.z, gate)

    return run


def steps_a_second(gpu: CudaBackend, effort: Effort, repeats: int) -> Iterator[dict[str, Any]]:
    """Summed over the networks, each of which has weights of its own."""

    def rate(run: Callable[[], None], steps: int) -> int:
        run()  # the first call loads the kernels
        return round(median(steps / _seconds(run, gpu, effort.seconds) for _ in range(repeats)))

    trials = {name: Trial.under(rule, effort.params) for name, rule in RULES.items()}
    p, tiled = trials["Hebbian"].member.parameters, effort.trials_in_a_launch
    full = gpu.batch_limit(trials["FORCE"].shape.working_bytes)
    networks = [draw_network(p, seed) for seed in range(max(effort.several, full))]
    for name, trial in trials.items():
        members = [trial.member._replace(network=n) for n in networks]
        on_a_core = persistent(trial, Batch(members[:1], trial.shape, CpuBackend()), tiled)
        beside = {
            "pure torch": rate(pure_torch(trial, gpu.device), trial.steps),
            "one CPU core": rate(on_a_core, tiled * trial.steps),
        }
        for size in (1, effort.several, full):
            batch, steps = Batch(members[:size], trial.shape, gpu), size * trial.steps
            yield {
                "rule": name,
                "networks": size,
                "persistent": rate(persistent(trial, batch, tiled), tiled * steps),
                "a launch a step": rate(launch_a_step(trial, batch, False), steps),
                "from a graph": rate(launch_a_step(trial, batch, True), steps),
            } | beside


def _seconds(run: Callable[[], None], gpu: CudaBackend, least: float) -> float:
    """For one call, by the host's clock, with the device's queue empty at both ends."""
    torch.cuda.synchronize(gpu.device)
    start, calls = time.perf_counter(), 0
    while calls == 0 or time.perf_counter() - start < least:
        run()
        torch.cuda.synchronize(gpu.device)
        calls += 1
    return (time.perf_counter() - start) / calls
