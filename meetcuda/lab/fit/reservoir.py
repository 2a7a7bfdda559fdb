"""The reservoir as a model in a fit."""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from meetcuda.lab.fit.believer import Believer
from meetcuda.lab.fit.learner import Grid
from meetcuda.lab.fit.search import grid_of
from meetcuda.lab.fit.study import RATES, Study
from meetcuda.lab.regressors.beliefs import UNTRAINED, Timing
from meetcuda.lab.regressors.readouts import Readouts, Request


class ReservoirLearner(Believer):
    """Its runs are made together beforehand: ask for `requests`, and put theirs in `readouts`.

    Between the rates of its `grid`, the readouts are interpolated, so no more runs are needed.
    """

    name = "reservoir"
    ranges = dict(zip(RATES, ((0.1, 12), (0.01, 10)), strict=True))

    def __init__(self, study: Study) -> None:
        if study.experiment.gives_readiness:
            self.of_timed_responses = ("log_readiness",)
        super().__init__(study)
        self.parameters = {n: span for n, span in self.parameters.items() if n not in study.fixed}
        self.seeds, self.grid = study.experiment.seeds, grid_of(self, study.fitting.grid)
        self.readouts: dict[Request, Readouts] = {}
        self._setup, self._request = cache(study.experiment.setup), cache(self._new_request)

    def _new_request(self, group: int, seed: int, *rates: tuple[float, ...]) -> Request:
        return Request(self._setup(group), seed, rates[0], rates[1], self.parts)

    def requests(self, group: int) -> list[Request]:
        """A rate that is not fitted is the preset's, or the user's."""
        rates = [
            tuple(map(float, self.grid.get(name, [getattr(self.study.p, name)]))) for name in RATES
        ]
        return [self._request(group, seed, *rates) for seed in self.seeds]

    def beliefs(self, group: int, grid: Grid) -> list[tuple[np.ndarray, Timing, float]]:
        (what, when), each = RATES, []
        for own in (self.readouts[request] for request in self.requests(group)):
            timing = {part: self._at(own[part], when, grid) for part in self.parts}
            each.append((self._at(own["what"], what, grid), timing, UNTRAINED))
        return each

    def _at(self, readout: np.ndarray, rate: str, grid: Grid) -> np.ndarray:
        if rate not in grid or np.array_equal(grid[rate], axis := self.grid[rate]):
            return readout
        between = CubicSpline(np.log(axis), readout)(np.log(grid[rate]))
        return between.clip(readout.min(), readout.max())
