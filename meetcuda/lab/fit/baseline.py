"""The baseline: all that could explain a response without any learning. Every model gets it too."""

import numpy as np
import pandas as pd

from meetcuda.errors import InputError
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.trials.filters import column_names
from meetcuda.lab.trials.trial_table import TrialTable

KNOTS = 6
MAX_LEVELS = 8
"""With no more latencies than this, each gets its own mean."""
# Latencies within this share of each other are one, measured with some error.
SAME_LATENCY = 0.02


def latency_levels(latencies: np.ndarray) -> np.ndarray | None:
    """Each latency's level, from 0, if there are only a few."""
    values = np.unique(latencies)
    firsts = values[np.append(True, np.diff(values) > SAME_LATENCY * values[1:])]
    levels = np.searchsorted(firsts, latencies, "right") - 1
    narrow = (latencies <= firsts[levels] * (1 + 2 * SAME_LATENCY)).all()
    return levels if narrow and len(firsts) <= MAX_LEVELS else None


def latency_curve(latencies: np.ndarray) -> np.ndarray:
    """(trials, columns): a natural cubic spline in the logarithm, or a mean for each level."""
    known = ~np.isnan(latencies)
    if not known.any():
        return np.zeros((len(latencies), 0))
    filled = np.where(known, latencies, np.quantile(latencies[known], 0.5, method="lower"))
    if (levels := latency_levels(filled)) is not None:
        return (levels[:, None] == np.arange(1, levels.max() + 1)).astype(float)
    x = np.log(filled + 0.05 * filled.mean())
    x = (x - x.min()) / np.ptp(x)
    knots = np.unique(np.quantile(x, np.linspace(0, 1, KNOTS)))
    cubes = (x[:, None] - knots).clip(min=0) ** 3
    bends = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([x, bends[:, :-1] - bends[:, -1:]])


def _dummies(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    return (codes[:, None] == np.unique(codes[among])[1:]).astype(float)


def baseline_columns(
    table: TrialTable, rows: np.ndarray, scored: np.ndarray, fitting: FitOptions, saw_event: bool
) -> np.ndarray:
    """For one person's rows: (trials, columns), with a constant first. NaN where one is unknown."""
    is_rt = fitting.kind == "rt"
    degree = (2 if is_rt else 0) if fitting.trend is None else fitting.trend
    # Each power rises throughout, which is how the scoring knows a trend.
    columns = [np.linspace(0, 1, len(rows))[:, None] ** np.arange(degree + 1)]
    if is_rt and fitting.trend is None:
        # People speed up over their first trials, just when a learner's surprise fades.
        columns.append(np.log(table["trial"][rows])[:, None])
    columns.append(_dummies(table["cue"][rows], scored))
    if saw_event:
        columns.append(_dummies(table["event"][rows], scored))
    if saw_event and fitting.baseline == "latency":
        columns.append(latency_curve(np.where(scored, table["isi_ms"][rows], np.nan)))
    for name in column_names(fitting.covariates, table.find):
        columns.append(_covariate(table, rows, name))
    return np.hstack(columns)


def _covariate(table: TrialTable, rows: np.ndarray, name: str) -> np.ndarray:
    values = pd.Series(table[column := table.column(name)][rows])
    if column == "run":
        values = pd.Series(table.starts("session", "run")[rows].cumsum()).astype(str)
    if pd.api.types.is_numeric_dtype(values):
        return ((values - values.mean()) / (values.std() or 1)).to_numpy()[:, None]
    if values.nunique() > len(values) / 5:
        raise InputError(
            f"the covariate {name!r} is text, such as {values.dropna().iloc[-1]!r}, with too many "
            "values"
        )
    unknown = np.where(values.isna(), np.nan, 0)[:, None]
    return np.hstack([pd.get_dummies(values, drop_first=True).to_numpy(float), unknown])
