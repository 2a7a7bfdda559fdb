"""The 60-block runs, block by block: their error, and where their weights go."""

from typing import NamedTuple

import numpy as np

from meetcuda.analysis.geometry import WeightSpace, angle_between_factors
from meetcuda.paper.experiments import MULTI, SINGLE
from meetcuda.paper.runs import Runs
from meetcuda.task.builtin import FIG8_CONDITIONS, FIG8_ORDER

PROBABILITY = np.array([p for p, _ in FIG8_CONDITIONS])
LATENCY = np.array([isi[0] for _, isi in FIG8_CONDITIONS])
ORDER = np.array(FIG8_ORDER)
COMPARED_TRIALS = (1, 10, 100)


def errors(runs: Runs, model: str, kind: str = MULTI) -> np.ndarray:
    """(seed, block, trial in the block)."""
    rmse = runs.error(f"{model}, {kind}").transpose("seed", ...).values
    return rmse.reshape(len(rmse), len(ORDER if kind == MULTI else FIG8_CONDITIONS), -1)


class Geometry(NamedTuple):
    """One network's weights, in the plane of its single blocks' first two components.

    Attributes:
        single, multi: (block, trial in the block, 2).
        explained: (2,), each component's share of the single blocks' variance.
        angle: Between the axes of probability and latency, in all of weight space.
    """

    single: np.ndarray
    multi: np.ndarray
    explained: np.ndarray
    angle: float

    @classmethod
    def of(cls, runs: Runs, model: str, seed: int) -> "Geometry":
        weights = runs.weights(f"{model}, {SINGLE}", seed)
        space = WeightSpace.fit(weights)
        single = space.project(weights)
        multi = space.project(runs.weights(f"{model}, {MULTI}", seed)).reshape(len(ORDER), -1, 2)
        # A component's sign is arbitrary. Fixing it makes figures comparable.
        lowest = np.stack([factor == factor.min() for factor in (PROBABILITY, LATENCY)], axis=1)
        signs = np.where((lowest * single[:, -1]).sum(axis=0) > 0, -1, 1)
        angle = angle_between_factors(space.features(weights[:, -1]), PROBABILITY, LATENCY)
        return cls(single * signs, multi * signs, space.explained, angle)

    @property
    def ends(self) -> np.ndarray:
        return self.single[:, -1]

    @property
    def distance(self) -> np.ndarray:
        """(block, trial): from the end of the single block with the same condition."""
        return np.linalg.norm(self.multi - self.ends[ORDER, None], axis=-1)

    @property
    def spread(self) -> float:
        """Of the last 20 blocks' end points, over that of the single blocks'."""
        last = self.multi[-len(self.ends) :, -1]
        return float(np.sqrt(last.var(axis=0).sum() / self.ends.var(axis=0).sum()))


def geometries(runs: Runs, model: str) -> list[Geometry]:
    if model not in runs.remembered:
        runs.remembered[model] = [Geometry.of(runs, model, seed) for seed in runs.seeds]
    return runs.remembered[model]


def distances(each_seed: list[Geometry]) -> np.ndarray:
    """(seed, block, trial in the block)."""
    return np.array([geometry.distance for geometry in each_seed])
