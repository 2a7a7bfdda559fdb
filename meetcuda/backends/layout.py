"""The arrays that every backend works on. csrc/layout.h is the kernels' side; a test compares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from meetcuda.model.network import Network
from meetcuda.model.parameters import Parameters
from meetcuda.model.synapses import HIGH_BYTE_OFFSET, SparseSynapses, Synapses

AnySynapses = Synapses | SparseSynapses

NEURON_PADDING = 128
POOL_PADDING = 32
HUGE_PAGE = 2**21
SCRATCH_ROWS = 11
GLANCE = 4096
"""Different networks nearly always differ within this many weights."""
NEURON_ROWS = ("voltage", "recovery", "synaptic_current", "synaptic_rise")
PROBE_VARIABLES = NEURON_ROWS[:3]
TRACE_ROWS = ("trace", "trace_rise", "trace_sum")
READOUT_ROWS = ("when_weights", "what_weights", "shadow_weights")
WHEN, WHAT, SHADOW = range(3)
PATHWAYS = ("when", "what")
CONSTANTS = (
    "dt",
    "rise_keep",
    "decay_keep",
    "spike_kick",
    "bank_kick",
    "second_bank_kick",
    "noise_sd",
    "when_rate",
    "what_rate",
    "forgetting",
    "growth",
    "covariance_bound",
)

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
    """What the networks of one batch have in common.

    Attributes:
        cues: Each has readouts of its own.
        linear: The timing readout has no sigmoid.
        synapses: About how many there are, if they are stored as a list; else 0.
    """

    n_neurons: int
    pool_size: int
    channels: int
    least_squares: bool
    planes: int = 1
    cues: int = 1
    linear: bool = False
    synapses: int = 0

    @property
    def width(self) -> int:
        return math.ceil(self.n_neurons / NEURON_PADDING) * NEURON_PADDING

    @property
    def pool_width(self) -> int:
        return math.ceil(self.pool_size / POOL_PADDING) * POOL_PADDING

    @property
    def state_bytes(self) -> int:
        covariance = self.least_squares * len(PATHWAYS) * self.pool_width
        pooled = len(TRACE_ROWS) + self.cues * (len(READOUT_ROWS) * self.channels + covariance)
        return 4 * (len(NEURON_ROWS) * self.width + pooled * self.pool_width)

    @property
    def weight_bytes(self) -> int:
        return 4 * self.synapses or self.planes * self.width**2

    @property
    def working_bytes(self) -> int:
        """About what one network takes while it runs: its weights and its state twice each."""
        return 2 * (self.weight_bytes + self.state_bytes) + 512 * self.width


class BatchMember(NamedTuple):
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

    @property
    def synaptic_current(self) -> np.ndarray:
        return self.neurons[:, NEURON_ROWS.index("synaptic_current")]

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


class Signals(NamedTuple):
    """Real values for each step of `when_log`, sums over its bins, and patterns. Any may be None.

    `signals`, `teacher` and `gate` have a first dimension of 1 if the batch shares them. A pattern
    gives each neuron a current and may silence it; see csrc/patterns.h.
    """

    signal_weights: np.ndarray | None = None
    signals: np.ndarray | None = None
    teacher: np.ndarray | None = None
    gate: np.ndarray | None = None
    trace_log: np.ndarray | None = None
    count_log: np.ndarray | None = None
    bin: int = 1
    row_patterns: np.ndarray | None = None
    pattern_currents: np.ndarray | None = None
    pattern_silenced: np.ndarray | None = None

    def logs(self) -> dict[str, np.ndarray]:
        logs = {"trace_log": self.trace_log, "count_log": self.count_log}
        return {name: log for name, log in logs.items() if log is not None}

    def member(self, index: int, copy: bool = True) -> "Signals":
        """One network's, as a batch of one. A copy is aligned as the ops need."""
        own: dict[str, Any] = {
            name: array[index % len(array), None]
            for name, array in self._asdict().items()
            if isinstance(array, np.ndarray)
        }
        return self._replace(**{name: a.copy() if copy else a for name, a in own.items()})


class ReadoutBank(NamedTuple):
    """Many readouts over one reservoir's traces. `Readouts` in csrc/readouts.h explains each."""

    traces: np.ndarray
    spans: np.ndarray
    teaching: np.ndarray
    rates: np.ndarray
    weights: np.ndarray
    outputs: np.ndarray
    deferred: bool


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


def initial_state(member: BatchMember, shape: Shape, dtype: DTypeLike) -> State:
    """A batch of one."""
    network, p, _ = member
    n, pool = shape.n_neurons, shape.pool_width
    state = State(
        neurons=aligned_zeros((1, len(NEURON_ROWS), shape.width), dtype),
        traces=aligned_zeros((1, len(TRACE_ROWS), pool), dtype),
        readouts=aligned_zeros((1, shape.cues * len(READOUT_ROWS), shape.channels, pool), dtype),
        covariance=aligned_zeros(
            (1, shape.cues * len(PATHWAYS) * shape.least_squares, pool, pool), dtype
        ),
        outputs=aligned_zeros((1, len(PATHWAYS), shape.channels), dtype),
        counters=aligned_zeros((1, len(Counter)), np.int64),
    )
    voltage, recovery = state.neurons[0, :2]
    voltage[:n], recovery[:n] = p.start_voltage, network.b * p.start_voltage
    voltage[n:], recovery[n:] = PADDING_STATE
    for matrix, alpha in zip(
        state.covariance[0], cycle((p.alpha_when, p.alpha_what)), strict=False
    ):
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


def pack_members(
    members: Sequence[BatchMember], shape: Shape, sparse: bool = False
) -> dict[str, np.ndarray]:
    """The native ops' arguments that never change, by name.

    Args:
        sparse: Leave sparse synapses as a list.
    """
    size, n, width, channels = len(members), shape.n_neurons, shape.width, shape.channels
    cells = aligned_zeros((size, len(PADDING_CELL), width), np.float32)
    inhibitory = aligned_zeros((size, width), np.bool_)
    input_weights = aligned_zeros((size, 1 + channels, width), np.float32)
    feedback = aligned_zeros((size, channels, width), np.float32)
    cells[:] = np.array(list(PADDING_CELL.values()))[:, None]
    for index, (network, _, _) in enumerate(members):
        cells[index, :, :n] = [getattr(network, name) for name in PADDING_CELL]
        inhibitory[index, :n] = network.synapses.inhibitory
        input_weights[index, :, :n] = [network.cue_weights, *network.stimulus_weights[:channels]]
        feedback[index, :, :n] = network.feedback[:channels]
    return {
        "cells": cells,
        **_shared_weights([member.network.synapses for member in members], shape, sparse),
        "inhibitory": inhibitory,
        "input_weights": input_weights,
        "feedback": feedback,
        "constants": np.array([_constants(member, shape) for member in members], np.float32),
        "noise_key": np.array([member.noise_key for member in members], np.int64),
    }


def _shared_weights(each: Sequence[AnySynapses], shape: Shape, sparse: bool) -> dict[str, Any]:
    """Runs of one seed have the same wiring. One copy of it can stay in a device's cache."""
    copies: list[AnySynapses] = []
    alike: dict[bytes, list[int]] = {}
    index = aligned_zeros((len(each),), np.int32)
    for place, synapses in enumerate(each):
        wiring = _wiring(synapses)
        candidates = alike.setdefault(wiring[0].flat[:GLANCE].tobytes(), [])
        equal = (c for c in candidates if all(map(np.array_equal, _wiring(copies[c]), wiring)))
        index[place] = next(equal, len(copies))
        if index[place] == len(copies):
            candidates.append(len(copies))
            copies.append(synapses)
    packed = (_listed_weights if sparse and shape.synapses else _dense_weights)(copies, shape)
    return packed | {"weight_index": index} if len(copies) < len(each) else packed


def _wiring(synapses: AnySynapses) -> tuple[np.ndarray, ...]:
    if isinstance(synapses, SparseSynapses):
        return synapses.entries, synapses.row_starts
    return (synapses.levels,)


def _dense_weights(copies: Sequence[AnySynapses], shape: Shape) -> dict[str, np.ndarray]:
    n, width = shape.n_neurons, shape.width
    weights = aligned_zeros((len(copies), shape.planes, width, width), np.uint8, huge=True)
    weights[:, 1:] = HIGH_BYTE_OFFSET  # a weight of zero, so that the padding gets no input
    for padded, synapses in zip(weights, copies, strict=True):
        padded[:, :n, :n] = synapses.levels
    return {"weights": weights}


def _listed_weights(copies: Sequence[AnySynapses], shape: Shape) -> dict[str, np.ndarray]:
    lists = [synapses for synapses in copies if isinstance(synapses, SparseSynapses)]
    if len(lists) < len(copies):
        return _dense_weights(copies, shape)
    starts = aligned_zeros((len(lists), shape.width + 1), np.int32)
    entries = aligned_zeros((len(lists), max(len(s.entries) for s in lists)), np.int32, huge=True)
    for index, synapses in enumerate(lists):
        starts[index] = np.pad(synapses.row_starts, (0, shape.width - shape.n_neurons), "edge")
        entries[index, : len(synapses.entries)] = synapses.entries
    no_rows = np.empty((len(lists), shape.planes, 0, shape.width), np.uint8)
    return {"weights": no_rows, "row_starts": starts, "synapses": entries}


def _constants(member: BatchMember, shape: Shape) -> list[float]:
    network, p, _ = member
    values = {
        "dt": p.dt_ms,
        "rise_keep": 1 - p.dt_ms / p.tau_rise_ms,
        "decay_keep": 1 - p.dt_ms / p.tau_decay_ms,
        "spike_kick": p.kappa,
        "bank_kick": p.kappa * network.synapses.bank_steps[0],
        "second_bank_kick": p.kappa * network.synapses.bank_steps[1],
        "noise_sd": p.noise_sd,
        "when_rate": p.force_gain if shape.least_squares else p.learning_rate_when * p.dt_ms,
        "what_rate": p.force_gain if shape.least_squares else p.learning_rate_what,
        "forgetting": p.forgetting,
        "growth": 1 / p.forgetting - 1,
        "covariance_bound": p.covariance_bound,
    }
    return [values[name] for name in CONSTANTS]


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
        if not (finite := np.isfinite(array)).all():
            row = finite.swapaxes(0, 1).reshape(array.shape[1], -1).all(axis=1).argmin()
            return names[row % len(names)]
    return None


def diverged(state: State) -> dict[int, str]:
    """For each network whose state is not finite, by its place, such a variable."""
    places = range(len(state.counters)) if first_non_finite(state) else ()
    return {place: name for place in places if (name := first_non_finite(state.member(place)))}
