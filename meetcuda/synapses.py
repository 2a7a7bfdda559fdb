"""The recurrent weights, stored as bytes.

A step's cost is mostly that of reading the rows of the neurons that spiked, so the rows are
kept small. The kernels sum them as integers in two banks, each with its own step. Integer sums
are exact, which is also what lets a CPU and a GPU agree to the bit.
"""

import math
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from meetcuda.parameters import Parameters
from meetcuda.streams import Purpose, stream

LEVELS = 255
# Drawn sizes are clipped here. It moves fewer than one in a million.
CLIP_SD = 5.0
HIGH_BYTE_OFFSET = 128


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

    def dense(self) -> np.ndarray:
        """The weights as numbers: (source, target)."""
        first, second = self.bank_steps
        if len(self.levels) == 1:
            return self.levels[0] * self.bank_steps[self.inhibitory.astype(int), None]
        return self.levels[0] * first + (self.levels[1] - float(HIGH_BYTE_OFFSET)) * second


def round_weights(weights: np.ndarray) -> Synapses:
    """Any matrix, to 16 bits: in steps of its largest entry over 32,767."""
    step = float(np.abs(weights).max()) / 32767 or 1.0
    grid = np.rint(weights / step).astype(np.int16)
    levels = np.stack([grid & 0xFF, (grid >> 8) + HIGH_BYTE_OFFSET]).astype(np.uint8)
    return Synapses(levels, np.zeros(len(weights), bool), np.array([step, 256 * step]))


def draw_synapses(
    p: Parameters, seed: int, inhibitory: np.ndarray, keep_going: Callable[[], bool]
) -> Synapses:
    """Sizes are abs(N(0, 1)) to the nearest of 255 levels, so no connection rounds to nothing.

    The largest networks take seconds, so this raises CancelledError if `keep_going` turns false.
    """
    n, step_in_sd = p.n_neurons, CLIP_SD / LEVELS
    # One 32-bit draw decides both whether a pair is connected and how strongly. The level of
    # every draw that starts with the same 16 bits is looked up, unless an edge falls among them.
    below = 2 * ndtr((np.arange(1, LEVELS) + 0.5) * step_in_sd) - 1
    edges = 2.0**32 * (1 - p.connection_density * (1 - np.append(0, below)))
    coarse = np.searchsorted(edges, np.arange(2**16 + 1) * 2.0**16, "right").astype(np.uint8)
    unsure = coarse[:-1] != coarse[1:]

    bits = stream(seed, Purpose.WEIGHTS).bit_generator
    levels = np.empty(n * n, np.uint8)
    for first in range(0, n * n, 2**16):
        if not keep_going():
            raise CancelledError
        block = levels[first : first + 2**16]
        draws = bits.random_raw((len(block) + 1) // 2).view(np.uint32)[: len(block)]
        prefix = (draws >> 16).astype(np.intp)
        block[:] = coarse[prefix]
        again = np.flatnonzero(unsure[prefix])
        block[again] = np.searchsorted(edges, draws[again], "right")
    levels[:: n + 1] = 0

    step = step_in_sd * p.recurrent_gain / math.sqrt(n)
    return Synapses(
        levels.reshape(1, n, n), inhibitory, np.array([step, -p.inhibitory_scale * step])
    )
