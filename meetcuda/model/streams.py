"""Random streams: one for each purpose, so that changing one part redraws no other.

Everything is made from PCG64's uniform numbers. NumPy is free to change its other samplers
between versions, and a seed must go on meaning the same network.
"""

from enum import IntEnum

import numpy as np

from meetcuda.model.quantiles import normal_quantiles


class Purpose(IntEnum):
    CELL_TYPES = 0
    CELLS = 1
    BIAS = 2
    WEIGHTS = 3
    CUE = 4
    STIMULUS = 5
    FEEDBACK = 6
    NOISE = 7
    JITTER = 8
    EVENTS = 9
    BLOCK_ORDER = 10
    SIGNALS = 11
    CUE_ORDER = 12
    SIMULATED_PEOPLE = 13


def stream(seed: int, purpose: Purpose, block: int = 0) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), block))
    return np.random.Generator(np.random.PCG64(sequence))


def normal(generator: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
    return normal_quantiles(generator.random(shape).clip(min=2.0**-53))


def permutation(generator: np.random.Generator, count: int) -> np.ndarray:
    return np.argsort(generator.random(count), kind="stable")


def noise_key(seed: int) -> int:
    """Where the kernels' counter-based noise starts."""
    return int(stream(seed, Purpose.NOISE).bit_generator.random_raw()) >> 1
