"""Intervals across seeds."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float


def half_width(values: np.ndarray) -> np.ndarray:
    """Of the 95% t interval of the mean over the first axis; NaN if that has one entry."""
    count = len(values)
    if count < 2:
        return np.full(values.shape[1:], np.nan)
    return stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / math.sqrt(count)


def estimate(per_seed: ArrayLike) -> Estimate:
    values = np.asarray(per_seed, dtype=float)
    mean, margin = float(values.mean()), float(half_width(values))
    return Estimate(mean, mean - margin, mean + margin)
