"""The formalised multiple trace theory of temporal preparation (Salet et al., 2022)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import gammainc

from meetcuda.lab.fit.learner import Grid, GridLearner, History

PEAKS_S = np.linspace(0.05, 10, 80)
SHARPNESS = 4
ACTIVATION_S = 0.3
PUBLISHED_FORGETTING, LASTING_WEIGHT = 2.81, 0.0001
# Past this many trials back, a trace keeps only its lasting weight. It bounds the work on a trial.
MAX_LAG, _BLOCK = 2000, 500


class Fmtp(GridLearner):
    """Each trial leaves a trace in time cells: inhibition up to its event, and then activation.

    A trace n trials back has the weight (n + 1)^−forgetting + `lasting`. The response is slower,
    the more inhibition the cells retrieve at the event for each unit of activation.
    """

    parameters = {"forgetting": (0.5, 6.0)}
    signs = {"inhibition_ratio": 1}
    lasting = LASTING_WEIGHT

    def predict_grid(self, trials: History, grid: Grid) -> Mapping[str, np.ndarray]:
        forgetting = grid.get("forgetting", np.array([PUBLISHED_FORGETTING]))
        ratios = np.full((len(forgetting), len(trials)), np.nan)
        for cue in dict.fromkeys(trials.cue):
            # An event with no latency leaves no trace.
            own = (trials.cue == cue) & (pd.isna(trials.event) | ~np.isnan(trials.latency))
            inhibition, activation = self._retrieved(trials.latency[own], forgetting)
            ratios[:, own] = inhibition / np.where(activation > 1e-300, activation, np.nan)
        # With no trace yet the model has no opinion, so such a trial gets the usual value.
        known = np.isfinite(ratios).all(axis=0)
        ratios[:, ~known] = np.median(ratios[:, known], axis=1, keepdims=True) if known.any() else 0
        return {"inhibition_ratio": ratios}

    def _retrieved(self, latency: np.ndarray, forgetting: np.ndarray) -> np.ndarray:
        """(2, rates, trials): the inhibition and the activation at each event."""
        omitted = np.isnan(latency)
        # On a catch trial the response is withheld for as long as any event has taken.
        times, place = np.unique(
            np.where(omitted, np.maximum.accumulate(np.nan_to_num(latency)), latency),
            return_inverse=True,
        )
        scaled = times[:, None] / PEAKS_S
        activity = (scaled**SHARPNESS * np.exp(-SHARPNESS * scaled) / PEAKS_S)[place]
        before, until = (
            gammainc(SHARPNESS + 1, SHARPNESS * s)[place]
            for s in (scaled, scaled + ACTIVATION_S / PEAKS_S)
        )
        traces = np.array([before, (until - before) * ~omitted[:, None]])
        lasting = self.lasting * ((traces.cumsum(axis=1) - traces) * activity).sum(axis=2)
        retrieved = np.repeat(lasting[:, None], len(forgetting), axis=1)
        for first in range(0, len(latency), _BLOCK):
            now = np.arange(first, min(first + _BLOCK, len(latency)))
            oldest, lags = max(0, first - MAX_LAG), np.arange(1, min(MAX_LAG, now[-1]) + 1)
            overlaps = activity[now] @ traces[:, oldest : now[-1] + 1].swapaxes(1, 2)
            earlier = now[:, None] - lags
            by_lag = np.take_along_axis(overlaps, (earlier - oldest).clip(min=0)[None], axis=2)
            weights = (lags[:, None] + 1.0) ** -forgetting
            retrieved[..., now] += ((by_lag * (earlier >= 0)) @ weights).swapaxes(1, 2)
        return retrieved
