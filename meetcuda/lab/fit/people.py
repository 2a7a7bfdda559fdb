"""Each person's trials, responses and baseline."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meetcuda.errors import InputError
from meetcuda.lab.fit.baseline import baseline_columns
from meetcuda.lab.fit.observed import Observed
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.trials.filters import conditions
from meetcuda.lab.trials.stored_trials import passing
from meetcuda.lab.trials.trial_table import TrialTable


@dataclass(frozen=True, eq=False)
class Person:
    """Arrays have an entry for each trial of each of the person's groups in turn.

    Attributes:
        groups: Their places in the experiment.
        rows: Their trials' places in the table.
        eligible: The trials that could be fitted, had they a response.
        response: As it is fitted; NaN if it is missing or out of range.
        baseline: (trials, columns), with a constant first.
    """

    groups: list[int]
    rows: np.ndarray
    eligible: np.ndarray
    response: np.ndarray
    baseline: np.ndarray
    out_of_range: int

    @cached_property
    def used(self) -> np.ndarray:
        return self.eligible & np.isfinite(self.response) & np.isfinite(self.baseline).all(axis=1)

    @property
    def missing(self) -> int:
        return int(self.eligible.sum() - self.used.sum()) - self.out_of_range


def find_people(
    table: TrialTable, fitting: FitOptions, observed: Observed, key: list[str]
) -> list[Person]:
    """Groups with the same values in the columns of `key` are one person's."""
    eligible = table["trial"] > fitting.skip
    for condition in conditions(fitting.fit_where, "--fit-where"):
        if not (meets := passing(table, condition)).any():
            raise InputError(f"no trial of {table.about.source} has {condition}")
        eligible &= meets
    if fitting.kind == "rt" and observed.event:
        eligible &= table["event"] == observed.event
    if fitting.kind == "rt" and observed.saw_event and table.timed.any():
        eligible &= table.timed
    places: dict[tuple[object, ...], list[int]] = {}
    for place, group in enumerate(table.groups):
        places.setdefault(tuple(table[column][group.start] for column in key), []).append(place)
    people = []
    for groups in places.values():
        rows = np.r_[tuple(table.groups[place] for place in groups)]
        response, own = observed.values[rows], eligible[rows]
        baseline = baseline_columns(
            table, rows, own & np.isfinite(response), fitting, observed.saw_event
        )
        outside = int((own & observed.out_of_range[rows]).sum())
        people.append(Person(groups, rows, own, response, baseline, outside))
    return people
