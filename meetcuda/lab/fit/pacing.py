"""Tells whether an experiment's latencies are set by the people's own responses."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from meetcuda.lab.fit.baseline import dummies, latency_curve
from meetcuda.lab.trials.trial_table import TrialTable

LEAST_CORRELATION, LEAST_Z, LEAST_PAIRS = 0.15, 4, 20
NEIGHBOURS = 5


def follows_responses(table: TrialTable, times: np.ndarray, people: Sequence[np.ndarray]) -> bool:
    """Whether a reaction time foretells the next latency, beyond all that the design does.

    The design may tie a latency to the last one, to its block, and to the cues and the events.
    """
    correlations, counts, goes_on = [], [], ~table.starts("group", "session", "run")
    for rows in people:
        latency, time = (pd.Series(own[rows]).rank(pct=True) for own in (table["isi_ms"], times))
        filled, width = latency.fillna(0.5), 2 * NEIGHBOURS + 1
        around = filled.sub(0.5).rolling(width, 1, center=True).sum() - filled
        places = np.flatnonzero(goes_on[rows] & latency.notna() & time.shift().notna())
        now, last = rows[places], rows[places - 1]
        labels = [dummies(table[name][own]) for name in ("cue", "event") for own in (now, last)]
        curve = latency_curve(table["isi_ms"][last])
        design = np.column_stack([np.ones(len(now)), around[places], curve, *labels])
        if (spare := len(now) - design.shape[1]) >= LEAST_PAIRS:
            pairs = np.c_[latency[places], time[places - 1]]
            rest = pairs - design @ np.linalg.lstsq(design, pairs)[0]
            products = rest.T @ rest + 1e-9 * np.eye(2)
            correlations.append(products[0, 1] / np.sqrt(products[0, 0] * products[1, 1]))
            counts.append(spare)
    mean = abs(np.average(correlations, weights=counts)) if counts else 0
    return bool(mean > LEAST_CORRELATION and mean * np.sqrt(sum(counts)) > LEAST_Z)
