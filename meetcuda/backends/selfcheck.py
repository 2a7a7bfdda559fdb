"""Short runs that a GPU must get right, to the bit, before it is trusted with a long one."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import (
    BatchMember,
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

STYLES = {"resident": 300, "strided": 1100, "spread": 2100}
"""A number of neurons at which each persistent kernel runs."""
NETWORKS, CHANNELS, STEPS, SIGNALS, BIN = 2, 2, 30, 3, 7
READOUTS = "readouts"
"""In place of a style: the kernel that trains many readouts over one reservoir's traces."""
_LEARN = Flag.LEARN | Flag.AVERAGE | Flag.READ_IDENTITY | Flag.LEARN_IDENTITY


class Case(NamedTuple):
    """Two networks with every log. Each pauses on the way, and ends with the step kernel.

    Attributes:
        general: With signals, two cues and two planes of weights.
    """

    style: str
    least_squares: bool
    general: bool
    sparse: bool = False

    def __str__(self) -> str:
        extras = {
            "FORCE": self.least_squares,
            "signals and cues": self.general,
            "sparse": self.sparse,
        }
        return ", ".join([self.style, *(name for name, on in extras.items() if on)])


def cases() -> Iterator[Case]:
    yield from (Case(*values) for values in product(STYLES, (False, True), (False, True)))
    yield Case("spread", False, False, sparse=True)
    yield Case(READOUTS, False, False)


def differences(case: Case, backend: NativeBackend) -> list[str]:
    """The names of the arrays in which this backend departs from the portable CPU kernel."""
    run: Callable[[NativeBackend], dict[str, bytes]] = _run_readouts
    if case.style != READOUTS:
        run = partial(_run, case, [_member(case, seed) for seed in range(NETWORKS)])
    expected, found = run(CpuBackend("portable")), run(backend)
    return [name for name in expected if expected[name] != found[name]]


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


def check_against_cpu(backend: NativeBackend) -> None:
    for case in cases():
        if names := differences(case, backend):
            raise BackendError(
                f"{backend.name} disagrees with the CPU kernel on a short test run "
                f"({case}: {names[0]}), so it will not be used. Use the backend 'cpu', "
                "and please report this with the output of `meetcuda check`"
            )


def _member(case: Case, seed: int) -> BatchMember:
    n = STYLES[case.style]
    p = Parameters(n_neurons=n, pool_share=70 / n, noise_sd=1.0, forgetting=0.999)
    p = p.model_copy(update={"connection_density": 0.01}) if case.sparse else p
    network = draw_network(p, seed)
    if case.general:
        arrays = network.arrays()
        # Any two planes of bytes are 16-bit weights. These are small, and of both signs.
        levels = arrays["levels"][0]
        arrays |= {
            "levels": np.stack([levels, 127 + (levels.T == 0).view(np.uint8)]),
            "bank_steps": np.array([1, 256]) / 2000,
        }
        network = Network.restore(arrays, network.pool_size)
    return BatchMember(network, p, seed)


def _signals(shape: Shape) -> Signals:
    random = np.random.default_rng(0)

    def values(*size: int) -> np.ndarray:
        return random.random(size, np.float32).round(1)

    weights = values(NETWORKS, SIGNALS, shape.width)
    weights[..., shape.n_neurons :] = 0
    gate = values(NETWORKS, STEPS, CHANNELS)
    gate[:, ::4] = 0
    sums = (
        aligned_zeros((NETWORKS, -(-STEPS // BIN), width), np.float32)
        for width in (shape.pool_width, shape.width)
    )
    return Signals._make(
        [weights, 4 * values(1, STEPS, SIGNALS), values(1, STEPS, CHANNELS), gate, *sums, BIN]
    )


def _run(case: Case, members: list[BatchMember], backend: NativeBackend) -> dict[str, bytes]:
    p, variants = members[0].parameters, 1 + case.general
    shape = Shape(
        p.n_neurons,
        p.pool_size,
        CHANNELS,
        case.least_squares,
        planes=variants,
        cues=variants,
        synapses=int(case.sparse),
    )
    table = rows(3, steps=STEPS // 3, gate=3, teacher=1, label=1, what_at=range(3))
    table[:, Column.FLAGS] = Flag.MARK, _LEARN | case.general << CUE_SHIFT, _LEARN
    table[:, Column.WHEN_AT] = table[:, Column.PROBE_AT] = range(0, STEPS, STEPS // 3)
    table[0, Column.INPUTS], table[2, Column.RESTORE] = CUE, 2
    lengths = dict.fromkeys(("when_steps", "spike_steps", "probe_steps"), STEPS)
    logs = new_logs(
        NETWORKS,
        shape,
        np.float32,
        slots=3,
        weights=True,
        probed_neurons=[0, p.n_neurons - 1],
        **lengths,
    )
    signals = _signals(shape) if case.general else None

    batch = Batch(members, shape, backend)
    batch.budget = 32 * shape.width * STEPS // 2  # less than half the work, so it pauses
    program = np.stack([table] * NETWORKS)
    batch.run(program, logs, signals)
    written = logs._asdict() | (signals.logs() if signals else {})
    found = {name: array.tobytes() for name, array in written.items()}

    tensors, launch = batch.prepare_step(program[:, 2].copy(), logs)
    launch()
    return found | {name: tensors[name].cpu().numpy().tobytes() for name in batch.state._fields}


def _run_readouts(backend: NativeBackend) -> dict[str, bytes]:
    """A number of readouts that fills no vector or block, some of which sit a trial out."""
    random, count, trials, width = np.random.default_rng(0), 37, 3, 96
    found: dict[str, bytes] = {}

    def aligned(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        array = aligned_zeros(values.shape, dtype)
        array[:] = values
        return array

    for deferred in (False, True):
        cues, onsets = (
            random.integers(low, high, (count, trials)) for low, high in ((-1, 2), (0, STEPS))
        )
        bank = ReadoutBank(
            traces=aligned(random.random((trials, 2, STEPS, width)) / 10),
            spans=aligned(np.stack([cues, onsets, onsets + BIN], axis=-1), np.int32),
            teaching=aligned(random.integers(3, size=(count, trials, 4)) / 2),
            rates=aligned(random.random(count)),
            weights=aligned_zeros((count, 2, width), np.float32),
            outputs=aligned_zeros((count, trials, STEPS), np.float32),
            deferred=deferred,
        )
        backend.run_readouts(bank)
        found |= {
            f"{'deferred ' * deferred}{n}": getattr(bank, n).tobytes()
            for n in ("weights", "outputs")
        }
    return found
