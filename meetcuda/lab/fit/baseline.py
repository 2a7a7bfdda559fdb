"""The baseline: all that could explain a response with no memory of earlier outcomes."""

from itertools import product

import numpy as np
import pandas as pd

from meetcuda.errors import InputError
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.trials.filters import column_names
from meetcuda.lab.trials.trial_table import TrialTable

KNOTS = 6
MAX_LEVELS = 8
"""With no more latencies than this, or values of a covariate, each gets its own mean."""
# Latencies within this share of each other are one, measured with some error.
SAME_LATENCY = 0.02
# An interaction joins only if the baseline then has this many trials for each column, and no more
# columns than this.
TRIALS_PER_COLUMN, MAX_COLUMNS = 3, 120
SHORTEST_RUNS = 5
"""A user's column that changes more often than this many trials does not mark runs or blocks."""
PRESENT_LATENCY = "the present latency"
Terms = dict[str, np.ndarray]
"""The columns of each effect, as (trials, columns), by its name on the page."""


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
        return dummies(levels)
    x = np.log(filled + 0.05 * filled.mean())
    x = (x - x.min()) / np.ptp(x)
    knots = np.unique(np.quantile(x, np.linspace(0, 1, KNOTS)))
    cubes = (x[:, None] - knots).clip(min=0) ** 3
    bends = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([x, bends[:, :-1] - bends[:, -1:]])


def dummies(values: np.ndarray) -> np.ndarray:
    """A column for each value but the first."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return (codes[:, None] == np.arange(1, len(distinct))).astype(float)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of all that these columns span. They should be no longer than about 1."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-8]


def beyond(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What an orthonormal basis leaves unexplained of values whose last dimension is trials."""
    flat = values.reshape(-1, len(basis))
    return (flat - flat @ basis @ basis.T).reshape(values.shape)


def covariates(table: TrialTable, rows: np.ndarray, fitting: FitOptions) -> Terms:
    """The user's own columns. They are NaN on a trial whose value is unknown."""
    terms = {}
    for name in column_names(fitting.covariates, table.find):
        if fitting.response and table.column(name) == table.find(fitting.response):
            raise InputError(f"the covariate {name!r} is the response itself")
        values = pd.Series(table[table.column(name)][rows])
        is_numeric, count = pd.api.types.is_numeric_dtype(values), values.nunique()
        # Numbers that last for a stretch of trials name blocks, however many there are.
        are_blocks = values.dropna().ne(values.dropna().shift()).sum() <= len(rows) / SHORTEST_RUNS
        if is_numeric and not are_blocks and count > min(MAX_LEVELS, len(values) / 5):
            columns = (values - values.mean()).to_numpy()[:, None]
        elif count <= len(values) / 5:
            columns = pd.get_dummies(values, drop_first=count > 1).to_numpy(float)
        else:
            example = values.dropna().iloc[-1]
            raise InputError(
                f"the covariate {name!r} is text, such as {example!r}, with too many values"
            )
        terms[f"the covariate {name}"] = np.c_[columns, np.where(values.isna(), np.nan, 0)]
    return terms


def run_starts(table: TrialTable) -> np.ndarray:
    """(2, trials): where sessions start, and runs. A table may name either in its own column."""
    starts, found = table.starts("group", "participant"), []
    for name in ("session", "run"):
        starts, own = starts | table.starts(name), table.starts(table.column(name))
        if own.mean() <= 1 / SHORTEST_RUNS:
            starts |= own
        found.append(starts)
    return np.array(found)


def _time_course(starts: np.ndarray, degree: int) -> np.ndarray:
    """A polynomial in the trials since the last start, and their logarithm for settling in."""
    trial = np.arange(len(starts))
    place = 1.0 + trial - np.maximum.accumulate(trial * starts)
    powers = np.polynomial.legendre.legvander(2 * place / place.max() - 1, degree)[:, 1:]
    # A start that recurs is seen in several folds, so its first trials need a closer fit.
    return np.c_[powers, np.log(place), place**-0.5][:, : degree + 1 + starts[1:].any()]


def design_terms(starts: np.ndarray, fitting: FitOptions) -> Terms:
    """For one person's trials, from where their sessions and their runs start."""
    (sessions, runs), degree = starts, 2 if fitting.trend is None else fitting.trend
    clocks = {
        "a slow trend": np.arange(len(runs)) == 0,
        "the place within the run": runs,
        "the place within the session": sessions,
    }
    courses = {name: _time_course(own, degree) for name, own in clocks.items() if degree}
    return {"the level of each session and run": dummies(runs.cumsum())} | courses


def baseline_of(
    table: TrialTable, rows: np.ndarray, used: np.ndarray, effects: Terms, with_event: bool
) -> tuple[np.ndarray, list[str]]:
    """For the rows that are used: an orthonormal basis, and the terms that added to it.

    Each effect may also differ by cue, event and latency, as far as there are trials to tell.
    """
    cue, event = (pd.factorize(table[name][rows[used]])[0] for name in ("cue", "event"))
    seen = {"the cue": dummies(cue)}
    if with_event:
        seen["the event"] = dummies(event)
    if with_event and all(columns.size for columns in seen.values()):
        seen["each pair of cue and event"] = dummies(cue * (len(rows) + 1) + event)
    trials, effects = len(cue), {name: columns[used] for name, columns in effects.items()}
    basis, names = np.full((trials, 1), max(1, trials) ** -0.5), []

    def add(name: str, columns: np.ndarray, most: float = np.inf) -> None:
        nonlocal basis
        if not columns.size or basis.shape[1] >= most:
            return
        lengths = np.linalg.norm(columns, axis=0)
        new = orthonormal(beyond(basis, (columns[:, lengths > 0] / lengths[lengths > 0]).T).T)
        if new.size and basis.shape[1] + new.shape[1] <= most:
            basis = np.c_[basis, beyond(basis, new.T).T]
            names.append(name)

    for name, columns in (seen | effects).items():
        add(name, columns)
    latency = [(name, columns) for name, columns in effects.items() if name == PRESENT_LATENCY]
    for (label, levels), (name, columns) in product([*seen.items(), *latency], effects.items()):
        if name != label and 0 < levels.shape[1] * columns.shape[1] < 4 * MAX_COLUMNS:
            crossed = (levels[:, :, None] * columns[:, None]).reshape(trials, -1)
            add(f"{name} × {label}", crossed, min(MAX_COLUMNS, trials / TRIALS_PER_COLUMN))
    return basis, names
