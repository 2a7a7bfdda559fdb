"""Takes a batch through a user's arrays a piece at a time, and gathers what it recorded."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from meetcuda.backends.batch import Batch, Divergence
from meetcuda.backends.layout import WHAT, Counter, Signals, aligned_zeros, new_logs
from meetcuda.limits import check_limit, check_memory
from meetcuda.simulation.engine import Stretch, drive
from meetcuda.simulation.overshoot import warn_of_strong_inputs
from meetcuda.simulation.step_arrays import StepArrays

RECORDABLE = ("outputs", "traces", "spikes", "identity")
PIECE_BYTES = 32_000_000
MAX_BIN = 2**30
# Asking the system for its free memory takes longer than a short call does.
UNCHECKED_BYTES = 16_000_000


@dataclass(frozen=True, eq=False)
class Output:
    """What `Simulator.run` returns. What was not recorded is None.

    With `bin`, each has one row for each bin, which holds the mean over its steps. `identity`
    holds the latest reading at the bin's end.

    Attributes:
        outputs: (networks, steps, outputs), each read before that step's learning.
        traces: (networks, steps, pool), the filtered spikes that the readouts see.
        spikes: (networks, steps, neurons), bool; with `bin`, the spikes per step.
        identity: (networks, steps, outputs), the identity readout's latest reading.

    Examples:
        >>> out = meetcuda.Simulator().run(steps=100, record=["spikes"], bin=20)
        >>> out.spikes.shape, out.traces
        ((1, 5, 1000), None)
    """

    outputs: Any
    traces: Any = None
    spikes: Any = None
    identity: Any = None

    def to(self, device: Any) -> "Output":
        """The same as tensors.

        Args:
            device: A torch device.
        """
        import torch

        return Output(
            *(a if a is None else torch.as_tensor(a).to(device) for a in vars(self).values())
        )


def _layout(
    batch: Batch, arrays: StepArrays, record: Collection[str], binned: bool
) -> dict[str, tuple[int, np.dtype]]:
    """The width and the type of each array that is returned."""
    shape, real = batch.shape, np.dtype(batch.backend.dtype)
    every = {
        "outputs": (shape.channels, real),
        "traces": (shape.pool_size, real),
        "spikes": (shape.n_neurons, real if binned else np.dtype(bool)),
        "identity": (shape.channels, real),
    }
    wanted = {"outputs", *record, "identity"} if arrays.reads_identity else {"outputs", *record}
    return {name: layout for name, layout in every.items() if name in wanted}


def recorded_bytes(batch: Batch, arrays: StepArrays, record: Collection[str], bin: int) -> int:
    each = sum(n * kind.itemsize for n, kind in _layout(batch, arrays, record, bin > 1).values())
    return len(batch.members) * -(-arrays.steps // bin) * each


def run_arrays(
    batch: Batch,
    arrays: StepArrays,
    input_weights: np.ndarray,
    record: Collection[str],
    bin: int,
    names: Sequence[str],
    check: Callable[[StepArrays], None] | None = None,
) -> Output:
    """Run the arrays, and gather what `record` names.

    Args:
        names: What an error calls each network.
        check: It looks at the values, which is slow, once the recording is known to fit in memory.
    """
    shape, size = batch.shape, len(names)
    # A single step is a bin too, but its spikes stay counts like those of any other.
    binned, bin = bin > 1, max(1, min(bin, arrays.steps))
    check_limit("steps in a bin", bin, MAX_BIN)
    wanted = _layout(batch, arrays, record, binned)
    bytes_per_bin = size * sum(width * kind.itemsize for width, kind in wanted.values())
    bytes_per_step = size * (64 + 8 * (input_weights.shape[1] + 4 * shape.channels))
    bins = -(-arrays.steps // bin)
    piece_bytes = bytes_per_bin + bin * bytes_per_step
    piece_bins = max(1, min(bins, PIECE_BYTES // piece_bytes))
    # Each piece makes a new state, and checks it, while the call's first and the last are kept.
    states = size * shape.state_bytes * (5 if piece_bins == bins else 9) // 4
    if (needed := bins * bytes_per_bin + piece_bins * piece_bytes + states) > UNCHECKED_BYTES:
        check_memory(
            needed,
            f"record less than {' and '.join(sorted(wanted))} for {arrays.steps:,} steps, or "
            "choose another bin",
        )

    if check:
        check(arrays)
    gathered = {name: np.empty((size, bins, n), kind) for name, (n, kind) in wanted.items()}
    starts = batch.state.counters[:, Counter.CLOCK]

    def place(index: int, found: Divergence) -> str:
        return f"{names[index]}, step {found.clock - starts[index]:,}"

    for first in range(0, bins, piece_bins):
        piece = arrays[first * bin : (first + piece_bins) * bin]
        for name, values in _run_piece(batch, piece, input_weights, wanted, bin, place).items():
            gathered[name][:, first : first + piece_bins] = values[..., : wanted[name][0]]
    return Output(**gathered)


def _run_piece(
    batch: Batch,
    arrays: StepArrays,
    input_weights: np.ndarray,
    wanted: Collection[str],
    bin: int,
    place: Callable[[int, Divergence], str],
) -> dict[str, np.ndarray]:
    shape, size, dtype, steps = batch.shape, len(batch.members), batch.backend.dtype, arrays.steps
    bins, every_spike = math.ceil(steps / bin), "spikes" in wanted and bin == 1
    reads = arrays.reads(size).cumsum(axis=1) if "identity" in wanted else np.zeros(1, int)
    logs = new_logs(
        size,
        shape,
        dtype,
        when_steps=steps,
        slots=int(reads.max()),
        spike_steps=steps if every_spike else 0,
    )
    inputs = arrays.for_kernel("inputs", dtype)
    signals = Signals(
        signal_weights=None if inputs is None else input_weights,
        signals=inputs,
        teacher=arrays.for_kernel("teacher", dtype),
        gate=arrays.for_kernel("gate", dtype),
        trace_log=aligned_zeros((size, bins, shape.pool_width), dtype)
        if "traces" in wanted
        else None,
        count_log=aligned_zeros((size, bins, shape.width), dtype)
        if "spikes" in wanted and bin > 1
        else None,
        bin=bin,
    )
    (finished,) = drive(batch, [Stretch(arrays.program(size, every_spike), logs, signals)])
    finished.raise_if_diverged(place)
    if inputs is not None:
        warn_of_strong_inputs(batch.members, inputs, input_weights)

    each_step = {"outputs": logs.when_log} | ({"spikes": logs.spike_log} if every_spike else {})
    starts, latest = np.arange(0, steps, bin), {}
    if "identity" in wanted:
        readings = np.concatenate([finished.before.outputs[:, WHAT, None], logs.what_log], axis=1)
        at_ends = reads[:, np.minimum(starts + bin, steps) - 1, None]
        latest["identity"] = np.take_along_axis(readings, at_ends, axis=1)
    sums = {
        name: log
        for name, log in (("traces", signals.trace_log), ("spikes", signals.count_log))
        if log is not None
    }
    if bin == 1:
        return each_step | sums | latest
    sums["outputs"] = np.add.reduceat(logs.when_log, starts, axis=1, dtype=np.float64)
    lengths = (arrays.lengths(size)[:, None] - starts).clip(1, bin).astype(dtype)[..., None]
    return {name: total / lengths for name, total in sums.items()} | latest
