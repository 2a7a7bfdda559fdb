"""The reservoir as a model in a fit."""

from functools import cache

import numpy as np

from meetcuda.lab.fit.believer import Believer
from meetcuda.lab.fit.learner import Grid
from meetcuda.lab.fit.study import RATES, Study
from meetcuda.lab.regressors.beliefs import UNTRAINED, Timing
from meetcuda.lab.regressors.readouts import Readouts, Request


class ReservoirLearner(Believer):
    """Its runs are made together beforehand: ask for `requests`, and put theirs in `readouts`."""

    name = "reservoir"
    ranges = dict(zip(RATES, ((0.1, 12), (0.01, 10)), strict=True))

    def __init__(self, study: Study) -> None:
        if study.experiment.gives_readiness:
            self.of_timed_responses = ("log_readiness",)
        super().__init__(study)
        self.parameters = {n: span for n, span in self.parameters.items() if n not in study.fixed}
        self.seeds = study.experiment.seeds
        self.readouts: dict[Request, Readouts] = {}
        self._setup, self._request = cache(study.experiment.setup), cache(self._new_request)

    def _new_request(self, group: int, seed: int, *rates: tuple[float, ...]) -> Request:
        return Request(self._setup(group), seed, rates[0], rates[1], self.parts)

    def requests(self, group: int, grid: Grid) -> list[Request]:
        """A rate that is not fitted is the preset's, or the user's."""
        rates = [tuple(map(float, grid.get(name, [getattr(self.study.p, name)]))) for name in RATES]
        return [self._request(group, seed, *rates) for seed in self.seeds]

    def beliefs(self, group: int, grid: Grid) -> list[tuple[np.ndarray, Timing, float]]:
        found = (self.readouts[request] for request in self.requests(group, grid))
        return [(own["what"], {name: own[name] for name in self.parts}, UNTRAINED) for own in found]
