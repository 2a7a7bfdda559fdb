"""The reservoir as a model in a fit."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from meetcuda.lab.fit.learner import Grid
from meetcuda.lab.fit.question import RATES, Believer, Question
from meetcuda.lab.regressors.api import Analysis
from meetcuda.lab.regressors.beliefs import UNTRAINED, Timing
from meetcuda.lab.regressors.readings import Readings, Request


class ReservoirLearner(Believer):
    """Its runs are made together beforehand: ask for `requests`, and put theirs in `readings`.

    Args:
        fixed: The rates that the user has set.
    """

    name = "reservoir"
    ranges = dict(zip(RATES, ((0.1, 12), (0.01, 10)), strict=True))

    def __init__(self, question: Question, analysis: Analysis, fixed: Mapping[str, float]) -> None:
        if analysis.gives_readiness:
            self.of_timed_responses = ("log_readiness",)
        super().__init__(question)
        self.parameters = {
            name: span for name, span in self.parameters.items() if name not in fixed
        }
        self.fixed, self.seeds, self._analysis = fixed, analysis.seeds, analysis
        self.readings: dict[Request, Readings] = {}
        self._setup, self._request = cache(analysis.setup), cache(self._new_request)

    def _new_request(self, group: int, seed: int, *rates: tuple[float, ...]) -> Request:
        return Request(self._setup(group), seed, rates[0], rates[1], self.parts)

    def requests(self, group: int, grid: Grid, seeds: Sequence[int] | None = None) -> list[Request]:
        """A rate that is not fitted is the preset's, or the user's."""
        p = self._analysis.parameters
        rates = [tuple(map(float, grid.get(name, [getattr(p, name)]))) for name in RATES]
        return [self._request(group, seed, *rates) for seed in seeds or self.seeds]

    def beliefs(self, group: int, grid: Grid) -> list[tuple[np.ndarray, Timing, float]]:
        found = (self.readings[request] for request in self.requests(group, grid))
        return [(own["what"], {name: own[name] for name in self.parts}, UNTRAINED) for own in found]
