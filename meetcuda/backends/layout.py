"""The arrays that every backend works on. csrc/layout.h is the kernels' side of this file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from meetcuda.network import Network
from meetcuda.parameters import Parameters
from meetcuda.synapses import HIGH_BYTE_OFFSET

NEURON_PADDING = 128
POOL_PADDING = 32
HUGE_PAGE = 2**21
SCRATCH_ROWS = 11
NEURON_ROWS = ("voltage", "recovery", "synaptic_current", "synaptic_rise")
PROBE_VARIABLES = NEURON_ROWS[:3]
TRACE_ROWS = ("trace", "trace_rise", "trace_sum")
READOUT_ROWS = ("when_weights", "what_weights", "shadow_weights")
PATHWAYS = ("when", "what")

# Padding is a regular-spiking cell at rest with no input. It never fires.
PADDING_CELL = {"a": 0.02, "b": 0.2, "c": -65.0, "d": 0.0, "bias": 0.0}
PADDING_STATE = (-70.0, -14.0)


class Counter(IntEnum):
    CLOCK = 0
    ROW = 1
    ROW_STEP = 2
    AVERAGED_STEPS = 3
    SPIKES = 4
    BOUNDED_UPDATES = 5


@dataclass(frozen=True)
class Shape:
    """What the networks of one batch have in common."""

    n_neurons: int
    pool_size: int
    channels: int
    least_squares: bool
    planes: int = 1

    @property
    def width(self) -> int:
        return math.ceil(self.n_neurons / NEURON_PADDING) * NEURON_PADDING

    @property
    def pool_width(self) -> int:
        return math.ceil(self.pool_size / POOL_PADDING) * POOL_PADDING

    @property
    def state_bytes(self) -> int:
        covariance = self.least_squares * len(PATHWAYS) * self.pool_width
        pooled = len(TRACE_ROWS) + len(READOUT_ROWS) * self.channels + covariance
        return 4 * (len(NEURON_ROWS) * self.width + pooled * self.pool_width)

    @property
    def working_bytes(self) -> int:
        """About what one network takes while it runs: its weights and its state twice each."""
        return 2 * (self.planes * self.width**2 + self.state_bytes) + 512 * self.width


class Member(NamedTuple):
    """One network of a batch, with all else about it that never changes."""

    network: Network
    parameters: Parameters
    noise_key: int


class State(NamedTuple):
    """All that changes. The first dimension of each array is the batch."""

    neurons: np.ndarray
    traces: np.ndarray
    readouts: np.ndarray
    covariance: np.ndarray
    outputs: np.ndarray
    counters: np.ndarray

    def member(self, index: int) -> "State":
        """A view of one network, as a batch of one."""
        return State(*(array[index : index + 1] for array in self))


class Logs(NamedTuple):
    """What a program records. An array of length 0 is not recorded."""

    when_log: np.ndarray
    what_log: np.ndarray
    weight_log: np.ndarray
    spike_log: np.ndarray
    probe_log: np.ndarray
    probe_columns: np.ndarray


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike, huge: bool = False) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two.

    Args:
        huge: Start on a huge page, which spreads evenly over the cache and is translated once.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    alignment = HUGE_PAGE if huge and size >= HUGE_PAGE // 4 else 64
    # NumPy asks the system for huge pages from 4 MB up. Pages that stay untouched cost nothing.
    memory = np.zeros(size + 2 * alignment, np.uint8)
    start = -memory.ctypes.data % alignment
    return memory[start : start + size].view(dtype).reshape(shape)


def stack(states: Sequence[State], dtype: DTypeLike) -> State:
    """A copy of the states as one batch, with floats of the given type."""
    arrays = []
    for parts in zip(*states, strict=True):
        shape = (sum(map(len, parts)), *parts[0].shape[1:])
        kind = dtype if parts[0].dtype.kind == "f" else parts[0].dtype
        arrays.append(np.concatenate(parts, out=aligned_zeros(shape, kind)))
    return State(*arrays)


def initial_state(member: Member, shape: Shape, dtype: DTypeLike) -> State:
    """A batch of one."""
    network, p, _ = member
    n, pool = shape.n_neurons, shape.pool_width
    state = State(
        neurons=aligned_zeros((1, len(NEURON_ROWS), shape.width), dtype),
        traces=aligned_zeros((1, len(TRACE_ROWS), pool), dtype),
        readouts=aligned_zeros((1, len(READOUT_ROWS), shape.channels, pool), dtype),
        covariance=aligned_zeros((1, len(PATHWAYS) * shape.least_squares, pool, pool), dtype),
        outputs=aligned_zeros((1, len(PATHWAYS), shape.channels), dtype),
        counters=aligned_zeros((1, len(Counter)), np.int64),
    )
    voltage, recovery = state.neurons[0, :2]
    voltage[:n], recovery[:n] = p.start_voltage, network.b * p.start_voltage
    voltage[n:], recovery[n:] = PADDING_STATE
    for matrix, alpha in zip(state.covariance[0], (p.alpha_when, p.alpha_what), strict=False):
        np.fill_diagonal(matrix[: shape.pool_size, : shape.pool_size], 1 / alpha)
    return state


def new_logs(
    size: int,
    shape: Shape,
    dtype: DTypeLike,
    *,
    when_steps: int = 0,
    slots: int = 0,
    weights: bool = False,
    spike_steps: int = 0,
    probe_steps: int = 0,
    probed_neurons: Sequence[int] = (),
) -> Logs:
    columns = aligned_zeros((size, shape.width), np.int32)
    columns[:] = -1
    columns[:, list(probed_neurons)] = np.arange(len(probed_neurons))
    readouts = (len(PATHWAYS), shape.channels, shape.pool_width)
    probes = (len(PROBE_VARIABLES), len(probed_neurons))
    return Logs(
        when_log=aligned_zeros((size, when_steps, shape.channels), dtype),
        what_log=aligned_zeros((size, slots, shape.channels), dtype),
        weight_log=aligned_zeros((size, slots * weights, *readouts), dtype),
        spike_log=aligned_zeros((size, spike_steps, shape.width), np.bool_),
        probe_log=aligned_zeros((size, probe_steps, *probes), dtype),
        probe_columns=columns,
    )


def pack_members(members: Sequence[Member], shape: Shape) -> dict[str, np.ndarray]:
    """The native ops' arguments that never change, by name."""
    size, n, width, channels = len(members), shape.n_neurons, shape.width, shape.channels
    cells = aligned_zeros((size, len(PADDING_CELL), width), np.float32)
    weights = aligned_zeros((size, shape.planes, width, width), np.uint8, huge=True)
    inhibitory = aligned_zeros((size, width), np.bool_)
    input_weights = aligned_zeros((size, 1 + channels, width), np.float32)
    feedback = aligned_zeros((size, channels, width), np.float32)
    cells[:] = np.array(list(PADDING_CELL.values()))[:, None]
    weights[:, 1:] = HIGH_BYTE_OFFSET  # a weight of zero, so that the padding gets no input
    for index, (network, _, _) in enumerate(members):
        cells[index, :, :n] = [getattr(network, name) for name in PADDING_CELL]
        weights[index, :, :n, :n], inhibitory[index, :n], _ = network.synapses
        input_weights[index, :, :n] = [network.cue_weights, *network.stimulus_weights[:channels]]
        feedback[index, :, :n] = network.feedback[:channels]
    return {
        "cells": cells,
        "weights": weights,
        "inhibitory": inhibitory,
        "input_weights": input_weights,
        "feedback": feedback,
        "constants": np.array([_constants(member, shape) for member in members], np.float32),
        "noise_key": np.array([member.noise_key for member in members], np.int64),
    }


def _constants(member: Member, shape: Shape) -> list[float]:
    network, p, _ = member
    hebbian_rates = (p.learning_rate_when * p.dt_ms, p.learning_rate_what)
    return [
        p.dt_ms,
        1 - p.dt_ms / p.tau_rise_ms,
        1 - p.dt_ms / p.tau_decay_ms,
        p.kappa,
        *p.kappa * network.synapses.bank_steps,
        p.noise_sd,
        *((p.force_gain, p.force_gain) if shape.least_squares else hebbian_rates),
        p.forgetting,
        1 / p.forgetting - 1,
        p.covariance_bound,
    ]


def stored_covariance(pool_size: int) -> np.ndarray:
    """True where P is stored: its 32 × 32 blocks on and below the diagonal. The rest stays 0."""
    block = np.arange(pool_size) // POOL_PADDING
    return block[:, None] >= block


def first_non_finite(state: State) -> str | None:
    """The name of a variable that holds an infinity or NaN, or None if all is well."""
    groups = (
        (NEURON_ROWS, state.neurons),
        (TRACE_ROWS, state.traces),
        (("when_covariance", "what_covariance"), state.covariance),
        (READOUT_ROWS, state.readouts),
        (PATHWAYS, state.outputs),
    )
    for names, array in groups:
        for name, values in zip(names, array.swapaxes(0, 1), strict=False):
            if not np.isfinite(values).all():
                return name
    return None
