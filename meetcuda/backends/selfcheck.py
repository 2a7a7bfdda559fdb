"""Short runs that a GPU must get right, to the bit, before it is trusted with a long one."""

from collections.abc import Iterator
from enum import StrEnum
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch

from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import (
    BatchMember,
    Logs,
    ReadoutBank,
    Shape,
    Signals,
    aligned_zeros,
    new_logs,
)
from meetcuda.backends.native import CpuBackend, NativeBackend
from meetcuda.backends.program import CUE, CUE_SHIFT, Column, Flag, rows
from meetcuda.errors import BackendError
from meetcuda.machine import core_count
from meetcuda.model.network import Network, draw_network
from meetcuda.model.parameters import Parameters
from meetcuda.model.synapses import SparseSynapses

ON_CHIP_NEURONS = 1024
CHANNELS, STEPS, SIGNALS, BIN, PATTERNS = 2, 30, 3, 7, 2
SINGLE_STEPS = 4
_LEARN = Flag.LEARN | Flag.AVERAGE | Flag.READ_IDENTITY | Flag.LEARN_IDENTITY


class Work(StrEnum):
    """The kinds of work that have quick kernels of their own."""

    SMALL = "small networks"
    FORCE = "FORCE"
    LARGE = "large or sparse networks"
    STEPS = "single steps"
    READOUTS = "readouts"

    @classmethod
    def of(cls, op: str, arguments: dict[str, Any]) -> "Work":
        if op != "run_program":
            return cls.STEPS if op == "step" else cls.READOUTS
        if arguments["n_neurons"] > ON_CHIP_NEURONS or arguments.get("synapses") is not None:
            return cls.LARGE
        return cls.FORCE if arguments["covariance"].numel() else cls.SMALL


class Case(NamedTuple):
    """A few networks, each of which pauses on its way.

    Attributes:
        extras: "logs" adds noise, forgetting and every log; "signals" adds to those signals,
            interventions, two cues and two planes of weights. "gate" is a real-valued gate alone.
        seeds: Networks of one seed share their weights.
    """

    work: Work
    neurons: int
    pool: int
    least_squares: bool = False
    extras: str = ""
    sparse: bool = False
    seeds: tuple[int, ...] = (0, 1)

    def __str__(self) -> str:
        words = [self.work, f"{self.pool} of {self.neurons} neurons read", self.extras]
        if self.least_squares and self.work != Work.FORCE:
            words.append("FORCE")
        if self.sparse:
            words.append("sparse")
        return ", ".join(filter(None, words))


def cases() -> Iterator[Case]:
    """Between them they reach each variant of each kernel."""
    yield Case(Work.SMALL, 1000, 300, seeds=(0, 1, 0))
    yield from (Case(Work.SMALL, 300, 70, extras=extras) for extras in ("gate", "logs", "signals"))
    yield from (Case(Work.FORCE, 320, 300, True, extras) for extras in ("", "signals"))
    for neurons, force, extras in product((1100, 2100), (False, True), ("logs", "signals")):
        yield Case(Work.LARGE, neurons, 70, force, extras)
    yield Case(Work.LARGE, 2100, 70, extras="logs", sparse=True, seeds=(0, 0))
    yield Case(Work.STEPS, 1000, 300, extras="logs", seeds=(0, 1, 0))
    yield from (Case(Work.STEPS, 300, 70, force, "signals") for force in (False, True))
    yield Case(Work.STEPS, 1100, 70, extras="logs", sparse=True)
    yield from (Case(Work.READOUTS, 1000, pool) for pool in (320, 384, 544))


def differences(case: Case, backend: NativeBackend) -> list[str]:
    """The names of the arrays in which this backend departs from the portable CPU kernel."""
    both = CpuBackend("portable"), backend
    if case.work == Work.READOUTS:
        expected, found = (_run_readouts(case.pool, each) for each in both)
    else:
        members = [_member(case, seed, key) for key, seed in enumerate(case.seeds)]
        expected, found = (_run(case, members, each) for each in both)
    return [name for name in expected if expected[name].tobytes() != found[name].tobytes()]


def first_difference(backend: NativeBackend, work: Work | None = None) -> str | None:
    for case in cases():
        if work in (None, case.work) and (names := differences(case, backend)):
            return f"{case}: its {names[0]} differ from the CPU's"
    return None


def check_against_cpu(backend: NativeBackend, work: Work | None = None) -> None:
    if difference := first_difference(backend, work):
        raise BackendError(
            f"{backend.name} disagrees with the CPU kernel on a short test run ({difference}), so "
            "it will not be used. Use the backend 'cpu', and please report this with the output "
            "of `meetcuda check`"
        )


def first_line(error: Exception) -> str:
    """Torch follows it with advice on debugging."""
    return str(error).strip().partition("\n")[0]


def barrier_differences(
    backend: NativeBackend, p: Parameters, networks: int, steps: int, least_squares: bool
) -> list[str]:
    """The same for a long run of networks that are spread over many blocks.

    Each has its own noise, and spiking is chaotic, so one stale read changes the final state.
    """
    network = draw_network(p, 0)
    listed = network.synapses.entries if isinstance(network.synapses, SparseSynapses) else ()
    shape = Shape(p.n_neurons, p.pool_size, CHANNELS, least_squares, synapses=len(listed))
    members = [BatchMember(network, p, key) for key in range(networks)]
    program = rows(networks, steps=steps, flags=Flag.LEARN, gate=3, teacher=1)[:, None]

    def run(on: NativeBackend) -> dict[str, bytes]:
        batch = Batch(members, shape, on, threads=core_count())
        batch.run(program, new_logs(networks, shape, np.float32))
        return {name: array.tobytes() for name, array in batch.state._asdict().items()}

    expected, found = run(CpuBackend()), run(backend)
    return [name for name in expected if expected[name] != found[name]]


def _member(case: Case, seed: int, noise_key: int) -> BatchMember:
    values: dict[str, Any] = {"n_neurons": case.neurons, "pool_share": case.pool / case.neurons}
    if case.extras in ("logs", "signals"):
        values |= {"noise_sd": 1.0, "forgetting": 0.999}
    if case.sparse:
        values["connection_density"] = 0.01
    network = draw_network(p := Parameters(**values), seed)
    if case.extras == "signals":
        arrays = network.arrays()
        # Any two planes of bytes are 16-bit weights. These are small, and of both signs.
        levels = arrays["levels"][0]
        arrays |= {
            "levels": np.stack([levels, 127 + (levels.T == 0).view(np.uint8)]),
            "bank_steps": np.array([1, 256]) / 2000,
        }
        network = Network.restore(arrays, network.pool_size)
    return BatchMember(network, p, noise_key)


def _aligned(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    array = aligned_zeros(values.shape, dtype)
    array[:] = values
    return array


def _signals(case: Case, shape: Shape) -> Signals:
    random, networks = np.random.default_rng(0), len(case.seeds)

    def values(*size: int) -> np.ndarray:
        return _aligned(random.random(size).round(1))

    def for_each_neuron(count: int) -> np.ndarray:
        return _aligned(
            values(networks, count, shape.width) * (np.arange(shape.width) < case.neurons)
        )

    gate = values(networks, STEPS, CHANNELS)
    gate[:, ::4] = 0
    if case.extras != "signals":
        return Signals(gate=gate if case.extras == "gate" else None)
    bins = -(-STEPS // BIN)
    return Signals(
        signal_weights=for_each_neuron(SIGNALS),
        signals=_aligned(4 * values(1, STEPS, SIGNALS)),
        teacher=values(1, STEPS, CHANNELS),
        gate=gate,
        trace_log=aligned_zeros((networks, bins, shape.pool_width), np.float32),
        count_log=aligned_zeros((networks, bins, shape.width), np.float32),
        bin=BIN,
        row_patterns=_aligned(np.resize([0, 1, -1, -1, 0, 1], (networks, 3)), np.int32),
        pattern_currents=_aligned(5 * for_each_neuron(PATTERNS)),
        pattern_silenced=_aligned(for_each_neuron(PATTERNS) > 0.7, np.bool_),
    )


def _run(case: Case, members: list[BatchMember], backend: NativeBackend) -> dict[str, np.ndarray]:
    variants, logged = 2 if case.extras == "signals" else 1, case.extras in ("logs", "signals")
    shape = Shape(
        case.neurons,
        members[0].parameters.pool_size,
        CHANNELS,
        case.least_squares,
        planes=variants,
        cues=variants,
        synapses=int(case.sparse),
    )
    starts = range(0, STEPS, STEPS // 3)
    table = rows(3, steps=STEPS // 3, gate=3, teacher=1, label=1, when_at=starts, what_at=range(3))
    table[:, Column.FLAGS] = Flag.MARK, _LEARN | (variants - 1) << CUE_SHIFT, _LEARN
    table[0, Column.INPUTS], table[2, Column.RESTORE] = CUE, 2
    more: dict[str, Any] = {}
    if logged:
        table[:, Column.PROBE_AT] = starts
        more = {"spike_steps": STEPS, "probe_steps": STEPS, "probed_neurons": [0, case.neurons - 1]}
    logs = new_logs(
        len(members), shape, np.float32, when_steps=STEPS, slots=3, weights=True, **more
    )

    batch, program = Batch(members, shape, backend), np.stack([table] * len(members))
    if case.work == Work.STEPS:
        return _run_steps(batch, program, logs)
    batch.budget = 32 * shape.width * STEPS // 2  # less than half the work, so it pauses
    batch.run(program, logs, signals := _signals(case, shape))
    return batch.state._asdict() | logs._asdict() | signals.logs()


def _run_steps(batch: Batch, program: np.ndarray, logs: Logs) -> dict[str, np.ndarray]:
    tensors, launch = batch.prepare_step(program[:, 0].copy(), logs)
    current = np.zeros(tensors["current"].shape, np.float32)
    current[..., : batch.shape.n_neurons : 3] = 20
    tensors["current"].copy_(torch.from_numpy(current))
    for row in range(program.shape[1]):
        tensors["program"].copy_(torch.from_numpy(program[:, [row]].copy()))
        for _ in range(SINGLE_STEPS):
            launch()
    return {name: tensors[name].cpu().numpy() for name in (*batch.state._fields, *logs._fields)}


def _run_readouts(width: int, backend: NativeBackend) -> dict[str, np.ndarray]:
    """A number of readouts that fills no vector or block, some of which sit a trial out."""
    random, count, trials, steps = np.random.default_rng(0), 13, 3, STEPS + BIN
    found: dict[str, np.ndarray] = {}
    for deferred in (False, True):
        cues, onsets = (
            random.integers(low, high, (count, trials)) for low, high in ((-1, 2), (0, STEPS))
        )
        bank = ReadoutBank(
            traces=_aligned(random.random((trials, 2, steps, width)) / 10),
            spans=_aligned(np.stack([cues, onsets, onsets + BIN], axis=-1), np.int32),
            teaching=_aligned(random.integers(3, size=(count, trials, 4)) / 2),
            rates=_aligned(random.random(count)),
            weights=aligned_zeros((count, 2, width), np.float32),
            outputs=aligned_zeros((count, trials, steps), np.float32),
            deferred=deferred,
        )
        backend.run_readouts(bank)
        kind = "deferred" if deferred else "immediate"
        found |= {f"{kind} weights": bank.weights, f"{kind} outputs": bank.outputs}
    return found
