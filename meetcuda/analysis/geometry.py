"""The geometry of the readout weights: the paper's PCA, and what its components stand for."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh


@dataclass(frozen=True)
class WeightSpace:
    """The first two principal components of readout weights.

    Weights are (..., pathway, channel, neuron). Each pathway is scaled to unit variance.
    """

    scale: np.ndarray
    centre: np.ndarray
    components: np.ndarray
    explained: np.ndarray
    """Each component's share of the variance."""

    @classmethod
    def fit(cls, weights: np.ndarray) -> "WeightSpace":
        samples = weights.reshape(-1, *weights.shape[-3:])
        scale = samples.std(axis=(0, 2, 3), dtype=np.float64)[:, None, None]
        features = (samples / scale).reshape(len(samples), -1)
        centre = features.mean(axis=0)
        features -= centre
        scatter = features.T @ features
        variances, vectors = eigh(scatter, subset_by_index=[len(scatter) - 2, len(scatter) - 1])
        return cls(scale, centre, vectors[:, ::-1], variances[::-1] / np.trace(scatter))

    def features(self, weights: np.ndarray) -> np.ndarray:
        return (weights / self.scale).reshape(*weights.shape[:-3], -1) - self.centre

    def project(self, weights: np.ndarray) -> np.ndarray:
        return self.features(weights) @ self.components


def _group_means(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each point, its group's mean less the mean of all."""
    same = groups[:, None] == groups
    return same @ points / same.sum(axis=1, keepdims=True) - points.mean(axis=0)


def share_explained(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each column of `points`, the share of its variance that lies between groups (η²)."""
    return _group_means(points, groups).var(axis=0) / points.var(axis=0)


def angle_between_factors(points: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """In degrees, 0 to 90. A factor's axis is the direction in which its groups differ most."""
    one, other = (
        np.linalg.svd(_group_means(points, groups), full_matrices=False).Vh[0]
        for groups in (first, second)
    )
    return math.degrees(math.acos(min(1.0, abs(one @ other))))
