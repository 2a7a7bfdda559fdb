"""Short runs that a GPU must get right, to the bit, before it is trusted with a long one."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import Member, Shape, Signals, aligned_zeros, new_logs
from meetcuda.backends.native import CpuBackend, NativeBackend, NativeKernel
from meetcuda.backends.program import CUE, CUE_SHIFT, Column, Flag, rows
from meetcuda.errors import BackendError
from meetcuda.network import Network, draw_network
from meetcuda.parameters import Parameters

STYLES = {"resident": 300, "strided": 1100, "spread": 2100}
"""A number of neurons at which each persistent kernel runs."""
NETWORKS, CHANNELS, STEPS, SIGNALS, BIN = 2, 2, 30, 3, 7
_LEARN = Flag.LEARN | Flag.AVERAGE | Flag.READ_IDENTITY | Flag.LEARN_IDENTITY


class Case(NamedTuple):
    """Two networks with every log. Each pauses on the way, and ends with the step kernel.

    Attributes:
        general: With signals, two cues and two planes of weights.
    """

    style: str
    least_squares: bool
    general: bool

    def __str__(self) -> str:
        return ", ".join(
            [self.style, *["FORCE"] * self.least_squares, *["signals and cues"] * self.general]
        )


def cases() -> Iterator[Case]:
    return (Case(*values) for values in product(STYLES, (False, True), (False, True)))


def differences(case: Case, backend: NativeBackend) -> list[str]:
    """The names of the arrays in which this backend departs from the portable CPU kernel."""
    members = [_member(case, seed) for seed in range(NETWORKS)]
    expected, found = (_run(case, members, each) for each in (CpuBackend("portable"), backend))
    return [name for name in expected if expected[name] != found[name]]


def check_against_cpu(backend: NativeBackend) -> None:
    for case in cases():
        if names := differences(case, backend):
            raise BackendError(
                f"{backend.name} disagrees with the CPU kernel on a short test run "
                f"({case}: {names[0]}), so it will not be used. Use the backend 'cpu', "
                "and please report this with the output of `meetcuda check`"
            )


def _member(case: Case, seed: int) -> Member:
    n = STYLES[case.style]
    p = Parameters(n_neurons=n, pool_share=70 / n, noise_sd=1.0, forgetting=0.999)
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
    return Member(network, p, seed)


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


def _run(case: Case, members: list[Member], backend: NativeBackend) -> dict[str, bytes]:
    p, variants = members[0].parameters, 1 + case.general
    shape = Shape(
        p.n_neurons, p.pool_size, CHANNELS, case.least_squares, planes=variants, cues=variants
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

    assert isinstance(batch.kernel, NativeKernel)
    arguments = batch.kernel.arguments(batch.state, program[:, 2:].copy(), logs)
    backend.prepare_step(arguments)()
    return found | {name: arguments[name].cpu().numpy().tobytes() for name in batch.state._fields}
