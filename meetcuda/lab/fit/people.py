"""Each person's trials, responses and covariates."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from meetcuda.errors import InputError
from meetcuda.lab.columns import latencies, typed
from meetcuda.lab.experiment import Experiment, Group, Run
from meetcuda.lab.fit.options import FitOptions
from meetcuda.readers.design import label_column
from meetcuda.readers.events_file import onset_cell, onset_unit
from meetcuda.readers.filters import column_names
from meetcuda.readers.labels import Labels, label_key
from meetcuda.readers.sequence import Trial
from meetcuda.readers.table import Cell
from meetcuda.task.schedule import MS_PER_UNIT

NO_RESPONSE = frozenset({"none", "-", "[]", "."})


@dataclass(frozen=True, eq=False)
class Person:
    """Arrays have an entry for each trial of each of the person's groups in turn.

    Attributes:
        groups: Their places in the experiment.
        eligible: The trials that could be fitted, had they a response.
        response: As it is fitted; NaN if it is missing or out of range.
        covariates: (trials, columns), with a constant first.
    """

    groups: list[int]
    eligible: np.ndarray
    response: np.ndarray
    covariates: np.ndarray
    missing: int
    out_of_range: int

    @property
    def used(self) -> np.ndarray:
        return self.eligible & np.isfinite(self.response) & np.isfinite(self.covariates).all(axis=1)


def named_event(experiment: Experiment, fitting: FitOptions) -> str | None:
    events = {label_key(event): event for event in experiment.events}
    if fitting.of is not None and label_key(fitting.of) not in events:
        raise InputError(
            f"--of {fitting.of} is not an event; they are {', '.join(events.values())}"
        )
    if fitting.of is None and fitting.kind in ("probability", "choice"):
        if len(events) > 2:
            raise InputError(
                f"say which event the response is about with --of: {', '.join(events.values())}"
            )
        return experiment.events[0]
    return fitting.of and events[label_key(fitting.of)]


def find_people(experiment: Experiment, fitting: FitOptions, key_length: int) -> list[Person]:
    """Groups whose keys start alike are one person's."""
    places = defaultdict(list)
    for place, group in enumerate(experiment.groups):
        places[group.key[:key_length]].append(place)
    responses = _responses(experiment, fitting)
    return [
        _person(experiment, fitting, own, np.concatenate([responses[n] for n in own]))
        for own in places.values()
    ]


def _person(
    experiment: Experiment, fitting: FitOptions, places: list[int], response: np.ndarray
) -> Person:
    groups = [experiment.groups[place] for place in places]
    trials = [trial for group in groups for trial in group.sequence.trials]
    eligible = np.concatenate([np.arange(len(g.sequence.trials)) >= fitting.skip for g in groups])
    if fitting.kind == "rt" and (event := named_event(experiment, fitting)):
        eligible &= [trial.event == event for trial in trials]
    if fitting.kind == "rt" and experiment.timed:
        eligible &= [not math.isnan(trial.isi_ms) for trial in trials]
    covariates = _covariates(groups, trials, fitting, experiment.unit)
    missing = np.isnan(response) | ~np.isfinite(covariates).all(axis=1)
    outside = np.zeros(len(trials), bool)
    if fitting.kind == "rt" and fitting.response:
        least, greatest = fitting.rt_range or (0, math.inf)
        outside = ~missing & ((response <= 0) | (response < least) | (response > greatest))
        response = np.log(np.where(outside, np.nan, response))
    return Person(
        places,
        eligible,
        response,
        covariates,
        int((eligible & missing).sum()),
        int((eligible & outside).sum()),
    )


def _covariates(
    groups: Sequence[Group], trials: Sequence[Trial], fitting: FitOptions, unit: str
) -> np.ndarray:
    degree = 2 * (fitting.kind == "rt") if fitting.trend is None else fitting.trend
    columns = [np.polynomial.legendre.legvander(np.linspace(-1, 1, len(trials)), degree)]
    table = groups[0].runs[0].table
    for name in column_names(fitting.covariates, table):
        if name == "isi" and not table.find(name):
            values = pd.Series(np.concatenate([latencies(group, unit) for group in groups]))
        elif name == "run" and not table.find(name):
            values = pd.Series(
                [
                    str(n)
                    for g in groups
                    for n, run in enumerate(g.runs)
                    for _ in run.sequence.trials
                ]
            )
        else:
            values = typed([trial.value(name) for trial in trials])
        if values.dtype == float:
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


def _responses(experiment: Experiment, fitting: FitOptions) -> list[np.ndarray]:
    """For each group. Without a response every trial counts."""
    groups, name = experiment.groups, fitting.response
    if name is None:
        return [np.zeros(len(group.sequence.trials)) for group in groups]
    by_rows = fitting.kind == "rt" and (
        experiment.options.is_events_file or experiment.options.stream
    )
    if by_rows and not groups[0].runs[0].table.find(name):
        cells = {run: _label_cells(run, experiment) for group in groups for run in group.runs}
        marks = Labels(
            (c for own in cells.values() for c in own),
            f"{experiment.name} has no column {name!r}, and",
        ).pick(name)
        rows = {run: [c for c in own if label_key(c.text) in marks] for run, own in cells.items()}
        return [
            np.concatenate([_reaction_times(r, rows[r], experiment) for r in g.runs])
            for g in groups
        ]
    given = [[trial.value(name) for trial in group.sequence.trials] for group in groups]
    if fitting.kind == "choice":
        choices = Labels((cell for own in given for cell in own if not _is_missing(cell)), name)
        keys, event = sorted(choices.first), label_key(named_event(experiment, fitting) or "")
        if len(keys) != 2:
            raise InputError(f"a choice needs two values, and in {name!r} {choices}")
        chosen = event if event in keys else keys[1]
        return [
            np.array(
                [math.nan if _is_missing(c) else label_key(c.text) == chosen for c in own], float
            )
            for own in given
        ]
    return [
        np.array([math.nan if _is_missing(cell) else _number(cell) for cell in own])
        for own in given
    ]


def _is_missing(cell: Cell) -> bool:
    return cell.missing or cell.text.casefold() in NO_RESPONSE


def _number(cell: Cell) -> float:
    """In the column's unit. A cell with a unit of its own counts in seconds, or as a share."""
    value, unit = cell.quantity()
    if unit == "%":
        return float(value) / 100
    return cell.ms(signed=True) / MS_PER_UNIT.get(cell.column.unit, 1000) if unit else float(value)


def _label_cells(run: Run, experiment: Experiment) -> list[Cell]:
    column = label_column(run.table, experiment.options)
    return [run.table.cell(row, column) for row in run.table.rows]


def _reaction_times(run: Run, presses: Sequence[Cell], experiment: Experiment) -> np.ndarray:
    """From each event to its trial's first response. One before the event gives a negative time."""
    options, trials = experiment.options, run.sequence.trials
    unit, starts = onset_unit(run.table, options), [trial.cue_onset_ms for trial in trials]
    first = np.full(len(trials), math.nan)
    for onset in (onset_cell(press, options).ms(unit, signed=True) for press in presses):
        if (trial := bisect_right(starts, onset) - 1) >= 0:
            first[trial] = np.fmin(first[trial], onset)
    return (first - [trial.event_onset_ms for trial in trials]) / MS_PER_UNIT[experiment.unit]
