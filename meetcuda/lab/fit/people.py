"""Each person's trials, responses and covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from meetcuda.errors import InputError
from meetcuda.lab.fit.observed import observe
from meetcuda.lab.fit.options import FitOptions
from meetcuda.readers.filters import column_names, conditions
from meetcuda.readers.responses import named_event
from meetcuda.readers.stored_trials import passing
from meetcuda.readers.trial_table import TrialTable


@dataclass(frozen=True, eq=False)
class Person:
    """Arrays have an entry for each trial of each of the person's groups in turn.

    Attributes:
        groups: Their places in the experiment.
        rows: Their trials' places in the table.
        eligible: The trials that could be fitted, had they a response.
        response: As it is fitted; NaN if it is missing or out of range.
        covariates: (trials, columns), with a constant first.
    """

    groups: list[int]
    rows: np.ndarray
    eligible: np.ndarray
    response: np.ndarray
    covariates: np.ndarray
    missing: int
    out_of_range: int

    @property
    def used(self) -> np.ndarray:
        return self.eligible & np.isfinite(self.response) & np.isfinite(self.covariates).all(axis=1)


def event_in_question(table: TrialTable, fitting: FitOptions) -> str | None:
    events = table.about.events
    if fitting.of is None and fitting.kind in ("probability", "choice"):
        if len(events) > 2:
            raise InputError(
                f"say which event the response is about with --of: {', '.join(events)}"
            )
        return events[0]
    return fitting.of and named_event(table, fitting.of)


def find_people(table: TrialTable, fitting: FitOptions, key: list[str]) -> list[Person]:
    """Groups with the same values in the columns of `key` are one person's."""
    event = event_in_question(table, fitting)
    observed = observe(table, fitting, event)
    eligible = table["trial"] > fitting.skip
    for condition in conditions(fitting.fit_where, "--fit-where"):
        if not (meets := passing(table, condition)).any():
            raise InputError(f"no trial of {table.about.source} has {condition}")
        eligible &= meets
    if fitting.kind == "rt" and event:
        eligible &= table["event"] == event
    if fitting.kind == "rt" and table.timed.any() and fitting.rt_from != "cue":
        eligible &= table.timed
    places: dict[tuple[object, ...], list[int]] = {}
    for place, group in enumerate(table.groups):
        places.setdefault(tuple(table[column][group.start] for column in key), []).append(place)
    people = []
    for groups in places.values():
        rows = np.r_[tuple(table.groups[place] for place in groups)]
        covariates, response = _covariates(table, rows, fitting), observed.values[rows]
        complete = np.isfinite(covariates).all(axis=1)
        outside = observed.out_of_range[rows] & complete
        counts = (
            int((eligible[rows] & n).sum())
            for n in (~(complete & np.isfinite(response)) & ~outside, outside)
        )
        people.append(Person(groups, rows, eligible[rows], response, covariates, *counts))
    return people


def _covariates(table: TrialTable, rows: np.ndarray, fitting: FitOptions) -> np.ndarray:
    degree = 2 * (fitting.kind == "rt") if fitting.trend is None else fitting.trend
    columns = [np.polynomial.legendre.legvander(np.linspace(-1, 1, len(rows)), degree)]
    for name in column_names(fitting.covariates, table.find):
        values = pd.Series(table[column := table.column(name)][rows])
        if column == "run":
            values = values.astype(str) + pd.Series(table["session"][rows]).fillna("").astype(str)
        if pd.api.types.is_numeric_dtype(values):
            columns.append(((values - values.mean()) / (values.std() or 1)).to_numpy()[:, None])
        elif values.nunique() > len(values) / 5:
            raise InputError(
                f"the covariate {name!r} is text, such as {values.dropna().iloc[-1]!r}, with too "
                "many values"
            )
        else:
            columns += [
                pd.get_dummies(values, drop_first=True).to_numpy(float),
                np.where(values.isna(), np.nan, 0)[:, None],
            ]
    return np.hstack(columns)
