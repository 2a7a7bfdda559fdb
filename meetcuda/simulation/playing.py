"""Takes a batch through a user's arrays a piece at a time, and gathers what it recorded."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import WHAT, Signals, aligned_zeros, first_non_finite, new_logs
from meetcuda.errors import DivergenceError
from meetcuda.limits import check_limit, check_memory
from meetcuda.simulation.signals import Script

RECORDABLE = ("outputs", "traces", "spikes", "identity")
PIECE_BYTES = 32_000_000
MAX_BIN = 2**30
# Asking the system for its free memory takes longer than a short call does.
UNCHECKED_BYTES = 16_000_000


@dataclass(frozen=True, eq=False)
class Output:
    """What `Simulator.run` returns. What was not recorded is None.

    With `bin`, each has one row for each bin, which holds the mean over its steps.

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


def play(
    batch: Batch,
    script: Script,
    input_weights: np.ndarray,
    record: Collection[str],
    bin: int,
    seeds: Sequence[int],
) -> Output:
    shape, size, dtype = batch.shape, len(seeds), np.dtype(batch.backend.dtype)
    bin = max(1, min(bin, script.steps))
    check_limit("steps in a bin", bin, MAX_BIN)
    widths = {
        "outputs": shape.channels,
        "traces": shape.pool_size,
        "spikes": shape.n_neurons,
        "identity": shape.channels,
    }
    wanted = {"outputs", *record, *["identity"] * script.reads_identity}
    kinds = {name: np.dtype(bool) if name == "spikes" and bin == 1 else dtype for name in wanted}
    bytes_per_bin = size * sum(widths[name] * kinds[name].itemsize for name in wanted)
    bytes_per_step = size * (64 + 8 * (input_weights.shape[1] + 4 * shape.channels))
    bins = -(-script.steps // bin)
    piece_bytes = bytes_per_bin + bin * bytes_per_step
    piece_bins = max(1, min(bins, PIECE_BYTES // piece_bytes))
    if (needed := bins * bytes_per_bin + piece_bins * piece_bytes) > UNCHECKED_BYTES:
        check_memory(
            needed,
            f"record less than {' and '.join(sorted(wanted))} for {script.steps:,} steps, or "
            "choose another bin",
        )
    script.check_values()

    gathered = {name: np.empty((size, bins, widths[name]), kinds[name]) for name in wanted}
    for first in range(0, bins, piece_bins):
        piece = script[first * bin : (first + piece_bins) * bin]
        for name, values in _play_piece(batch, piece, input_weights, wanted, bin, seeds).items():
            gathered[name][:, first : first + piece_bins] = values[..., : widths[name]]
    return Output(**gathered)


def _play_piece(
    batch: Batch,
    script: Script,
    input_weights: np.ndarray,
    wanted: set[str],
    bin: int,
    seeds: Sequence[int],
) -> dict[str, np.ndarray]:
    shape, size, dtype, steps = batch.shape, len(seeds), batch.backend.dtype, script.steps
    bins, every_spike = math.ceil(steps / bin), "spikes" in wanted and bin == 1
    reads = script.reads(size).cumsum(axis=1) if "identity" in wanted else np.zeros(1, int)
    logs = new_logs(
        size,
        shape,
        dtype,
        when_steps=steps,
        slots=int(reads.max()),
        spike_steps=steps * every_spike,
    )
    inputs = script.for_kernel("inputs", dtype)
    signals = Signals(
        signal_weights=None if inputs is None else input_weights,
        signals=inputs,
        teacher=script.for_kernel("teacher", dtype),
        gate=script.for_kernel("gate", dtype),
        trace_log=aligned_zeros((size, bins, shape.pool_width), dtype)
        if "traces" in wanted
        else None,
        count_log=aligned_zeros((size, bins, shape.width), dtype)
        if "spikes" in wanted and bin > 1
        else None,
        bin=bin,
    )
    program, before = script.program(size, every_spike), batch.state
    batch.run(program, logs, signals)
    for index, seed in enumerate(seeds if first_non_finite(batch.state) else ()):
        if first_non_finite(batch.state.member(index)):
            variable, _, clock = batch.find_divergence(index, before, program, logs, signals)
            raise DivergenceError(f"seed {seed}, step {clock:,}: {variable} left the finite range")

    each_step = {"outputs": logs.when_log} | ({"spikes": logs.spike_log} if every_spike else {})
    if "identity" in wanted:
        readings = np.concatenate([before.outputs[:, WHAT, None], logs.what_log], axis=1)
        each_step["identity"] = np.take_along_axis(readings, reads[..., None], axis=1)
    sums = {
        name: log
        for name, log in (("traces", signals.trace_log), ("spikes", signals.count_log))
        if log is not None
    }
    if bin == 1:
        return each_step | sums
    starts = np.arange(0, steps, bin)
    sums |= {
        name: np.add.reduceat(log, starts, axis=1, dtype=np.float64)
        for name, log in each_step.items()
    }
    lengths = np.diff(starts, append=steps).astype(dtype)[:, None]
    return {name: total / lengths for name, total in sums.items()}
