"""The recurrent weights, stored as bytes: all of them, or for a sparse network those not zero.

A step's cost is mostly that of reading the rows of the neurons that spiked, so the rows are
kept small. The kernels sum them as integers in two banks, each with its own step. Integer sums
are exact, which is also what lets a CPU and a GPU, and both forms of storage, agree to the bit.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from meetcuda.errors import BackendError
from meetcuda.extension import extension
from meetcuda.model.parameters import Parameters
from meetcuda.model.streams import Purpose, stream

LEVELS = 255
# Drawn sizes are clipped here. It moves fewer than one in a million.
CLIP_SD = 5.0
HIGH_BYTE_OFFSET = 128
TARGET_SHIFT = 16
# Within these, following a list of synapses is quicker than reading whole rows.
MAX_SPARSE_DENSITY = 0.04
MIN_SPARSE_NEURONS = 1024
_BLOCK = 2**16


def is_sparse(n_neurons: int, density: float) -> bool:
    return n_neurons >= MIN_SPARSE_NEURONS and density <= MAX_SPARSE_DENSITY


class Synapses(NamedTuple):
    """One plane of bytes for drawn weights, or two for weights of your own.

    Attributes:
        levels: uint8, (planes, source, target).
        inhibitory: bool, (source,). With one plane, it picks each row's bank. With two, the
            planes are the banks: the low and the high byte of a signed 16-bit number.
        bank_steps: (2,), the weight of one level in each bank.
    """

    levels: np.ndarray
    inhibitory: np.ndarray
    bank_steps: np.ndarray

    @property
    def planes(self) -> int:
        return len(self.levels)

    def stored(self) -> dict[str, np.ndarray]:
        return self._asdict()

    def level_blocks(self) -> Iterator[np.ndarray]:
        yield self.levels

    def dense(self) -> np.ndarray:
        """The weights as numbers: (source, target)."""
        first, second = self.bank_steps
        if self.planes == 1:
            return self.levels[0] * self.bank_steps[self.inhibitory.astype(int), None]
        return self.levels[0] * first + (self.levels[1] - float(HIGH_BYTE_OFFSET)) * second


@dataclass(frozen=True, eq=False)
class SparseSynapses:
    """The same weights without their zeros. It can be used as a `Synapses`, which fills them in.

    Attributes:
        row_starts: int32, (sources + 1,): where each source's entries begin.
        entries: int32: the target, then the second plane's byte, then the first plane's.
        zero_levels: uint8, (planes,): the bytes of a weight of zero.
    """

    row_starts: np.ndarray
    entries: np.ndarray
    zero_levels: np.ndarray
    inhibitory: np.ndarray
    bank_steps: np.ndarray

    @property
    def planes(self) -> int:
        return len(self.zero_levels)

    def stored(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    def level_blocks(self) -> Iterator[np.ndarray]:
        """`levels`, a few rows at a time."""
        n = len(self.inhibitory)
        for plane, zero in enumerate(self.zero_levels):
            for first in range(0, n, 64):
                starts = self.row_starts[first : first + 65]
                entries = self.entries[starts[0] : starts[-1]]
                block = np.full((len(starts) - 1, n), zero)
                sources = np.repeat(np.arange(len(block)), np.diff(starts))
                block[sources, entries >> TARGET_SHIFT] = entries >> 8 * plane & 0xFF
                yield block

    @property
    def levels(self) -> np.ndarray:
        n = len(self.inhibitory)
        return np.concatenate(list(self.level_blocks())).reshape(self.planes, n, n)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.levels, self.inhibitory, self.bank_steps))

    def dense(self) -> np.ndarray:
        return Synapses(*self).dense()


def round_weights(weights: Any) -> Synapses | SparseSynapses:
    """An array or a CSR matrix, to 16 bits: in steps of its largest entry over 32,767."""
    n, listed = weights.shape[0], not isinstance(weights, np.ndarray)
    count = weights.nnz if listed else np.count_nonzero(weights)
    values = weights.data if listed else weights
    step = float(np.abs(values).max(initial=0)) / 32767 or 1.0
    banks = np.zeros(n, bool), np.array([step, 256 * step])
    if not is_sparse(n, count / n**2):
        grid = np.rint((weights.toarray() if listed else weights) / step).astype(np.int16)
        return Synapses(
            np.stack([grid & 0xFF, (grid >> 8) + HIGH_BYTE_OFFSET]).astype(np.uint8), *banks
        )
    sources, targets = weights.tocoo().coords if listed else np.nonzero(weights)
    grid = np.rint((values if listed else weights[sources, targets]) / step).astype(np.int32)
    entries = targets.astype(np.int32) << TARGET_SHIFT | grid + (HIGH_BYTE_OFFSET << 8)
    starts = np.searchsorted(sources, np.arange(n + 1)).astype(np.int32)
    return SparseSynapses(starts, entries, np.array([0, HIGH_BYTE_OFFSET], np.uint8), *banks)


def draw_synapses(
    p: Parameters, seed: int, inhibitory: np.ndarray, keep_going: Callable[[], bool]
) -> Synapses | SparseSynapses:
    """Sizes are abs(N(0, 1)) to the nearest of 255 levels, so no connection rounds to nothing.

    The largest networks take seconds, so this raises CancelledError if `keep_going` turns false.
    """
    n = p.n_neurons
    step = CLIP_SD / LEVELS * p.recurrent_gain / math.sqrt(n)
    banks = inhibitory, np.array([step, -p.inhibitory_scale * step])
    sparse = is_sparse(n, p.connection_density)
    if not sparse and (draw_levels := _compiled_drawing()):
        return Synapses(_all_levels(draw_levels, seed, n, p.connection_density, keep_going), *banks)
    listed = _list_levels(_draws(seed, n * n, keep_going), n, p.connection_density)
    synapses = SparseSynapses(*listed, np.zeros(1, np.uint8), *banks)
    return synapses if sparse else Synapses(*synapses)


def _compiled_drawing() -> Callable[..., None] | None:
    """It is only quicker, so the reference backend can do without it."""
    try:
        return extension().draw_levels
    except (BackendError, ImportError, OSError):
        return None


def _draws(
    seed: int, count: int, keep_going: Callable[[], bool]
) -> Iterator[tuple[int, np.ndarray]]:
    """One 32-bit draw for each pair decides both whether it is connected and how strongly."""
    bits = stream(seed, Purpose.WEIGHTS).bit_generator
    for first in range(0, count, _BLOCK):
        if not keep_going():
            raise CancelledError
        length = min(_BLOCK, count - first)
        yield first, bits.random_raw((length + 1) // 2).view(np.uint32)[:length]


@lru_cache(8)
def _edges(density: float) -> tuple[np.ndarray, np.ndarray]:
    """The draws at which each level begins, and the level of a draw by its first 16 bits.

    Where an edge falls among the draws that share those, the table holds the highest level.
    """
    below = 2 * ndtr((np.arange(1, LEVELS) + 0.5) * (CLIP_SD / LEVELS)) - 1
    edges = 2.0**32 * (1 - density * (1 - np.append(0, below)))
    coarse = np.searchsorted(edges, np.arange(2**16 + 1) * 2.0**16, "right").astype(np.uint8)
    return edges, np.where(coarse[:-1] == coarse[1:], coarse[:-1], np.uint8(LEVELS))


def _all_levels(
    draw_levels: Callable[..., None],
    seed: int,
    n: int,
    density: float,
    keep_going: Callable[[], bool],
) -> np.ndarray:
    bits: Any = stream(seed, Purpose.WEIGHTS).bit_generator
    levels, length = np.empty(n * n, np.uint8), 64 * _BLOCK
    for first in range(0, n * n, length):
        if not keep_going():
            raise CancelledError
        state = bits.state["state"]
        words = (*divmod(state["state"], 2**64), *divmod(state["inc"], 2**64))
        draw_levels(words, *_edges(density), levels[first : first + length])
        bits.advance(length // 2)
    levels[:: n + 1] = 0
    return levels.reshape(1, n, n)


def _list_levels(
    blocks: Iterator[tuple[int, np.ndarray]], n: int, density: float
) -> tuple[np.ndarray, np.ndarray]:
    edges, table = _edges(density)
    counts, entries = np.zeros(n + 1, np.int32), []
    for first, draws in blocks:
        connected = np.flatnonzero(draws >= math.ceil(edges[0]))
        connected = connected[(first + connected) % (n + 1) != 0]
        sources, targets = np.divmod(first + connected, n)
        levels = table[draws[connected] >> 16]
        unsure = np.flatnonzero(levels == LEVELS)
        levels[unsure] = np.searchsorted(edges, draws[connected[unsure]], "right")
        entries.append((targets << TARGET_SHIFT | levels).astype(np.int32))
        rows = np.bincount(sources - first // n)
        counts[1 + first // n :][: len(rows)] += rows
    return counts.cumsum(dtype=np.int32), np.concatenate(entries)
