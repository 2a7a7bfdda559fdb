"""The columns that say what happened on each trial, and the description of every column."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.errors import InputError
from meetcuda.lab.beliefs import EXPECTATION_OFFSET, LEAST_PROBABILITY, Columns
from meetcuda.lab.experiment import Experiment, Group
from meetcuda.readers.filters import column_names
from meetcuda.readers.table import Cell
from meetcuda.storage.tables import as_text
from meetcuda.task.schedule import MS_PER_UNIT

_TIME = "time"
MEANINGS = {
    "trial": ("The trial's number, from 1.", None),
    "onset": ("When the cue started, or in a stream, the stimulus.", _TIME),
    "duration": ("How long that lasted.", _TIME),
    "event_onset": ("When the event started; n/a for an omission.", _TIME),
    "event_duration": ("How long the event lasted; 0 if unknown, and n/a for an omission.", _TIME),
    "event": ("The event that came; n/a for an omission.", None),
    "trial_type": ("The kind of event.", None),
    "isi": ("Its latency from cue offset; n/a for an omission.", _TIME),
    "surprise": (
        "Minus log2 of the probability given to the outcome, taken as at least "
        f"{LEAST_PROBABILITY}. "
        "The probability of an omission is 1 minus the sum of the events' probabilities.",
        "bit",
    ),
    "identity_error": ("1 minus the probability given to the outcome.", None),
    "timing_error": ("isi minus that event's expected latency; n/a for an omission.", _TIME),
    "expectation": (
        "The prediction (identity times timing), averaged over the window of the event that came.",
        None,
    ),
    "timing_surprise": (
        f"Minus log2 of (expectation + {EXPECTATION_OFFSET}) / {1 + EXPECTATION_OFFSET}.",
        "bit",
    ),
    "hazard": (
        "The expected rate of this event at its onset, given that none had come yet.",
        f"1/{_TIME}",
    ),
    "cue": ("The cue that was shown, or with transitions, the previous stimulus.", None),
    "run": ("The run's number within its group, from 1.", None),
    "modulation": ("The event's amplitude: 1, or a regressor minus its mean in this run.", None),
}


def latencies(group: Group, unit: str) -> np.ndarray:
    return np.array([trial.isi_ms for trial in group.sequence.trials]) / MS_PER_UNIT[unit]


def has_onsets(experiment: Experiment) -> bool:
    return not any(math.isnan(t.cue_onset_ms) for g in experiment.groups for t in g.sequence.trials)


def own_name(name: str, experiment: Experiment) -> str:
    """The heading in our table of one of the user's columns, which must not hide one of ours."""
    ours = [f"{kind}_{event}" for kind in ("p", "latency") for event in experiment.events]
    return f"source_{name}" if name in (*MEANINGS, *ours) else name


def trial_table(experiment: Experiment, regressors: Sequence[Columns]) -> pd.DataFrame:
    """A row for each trial of each group, with each group's regressors."""
    groups, unit_ms = experiment.groups, MS_PER_UNIT[experiment.unit]
    trials = [trial for group in groups for trial in group.sequence.trials]
    onsets: dict[str, Any] = {}
    durations: dict[str, Any] = {}
    if has_onsets(experiment):
        onsets["onset"] = [trial.cue_onset_ms / unit_ms for trial in trials]
        onsets["event_onset"] = [trial.event_onset_ms / unit_ms for trial in trials]
        durations["duration"] = [trial.cue_ms / unit_ms for trial in trials]
        durations["event_duration"] = [
            t.event_ms / unit_ms if t.event else math.nan for t in trials
        ]

    columns: dict[str, Any] = {
        "trial": np.concatenate([np.arange(len(g.sequence.trials)) + 1 for g in groups])
    }
    columns |= onsets if experiment.options.is_events_file else {}
    columns["event"] = [trial.event for trial in trials]
    if experiment.timed:
        columns["isi"] = np.concatenate([latencies(group, experiment.unit) for group in groups])
    columns |= {name: np.concatenate([own[name] for own in regressors]) for name in regressors[0]}
    if len(experiment.cues) > 1:
        columns["cue"] = [trial.cue for trial in trials]
    if experiment.is_bids or any(len(group.runs) > 1 for group in groups):
        columns["run"] = [
            n for g in groups for n, run in enumerate(g.runs, 1) for _ in run.sequence.trials
        ]
    columns |= onsets | durations
    for name, values in group_columns(experiment).items():
        columns[name] = np.repeat(values, [len(group.sequence.trials) for group in groups])
    for name in column_names(experiment.options.keep, groups[0].runs[0].table):
        columns.setdefault(
            own_name(name, experiment), typed([trial.value(name) for trial in trials])
        )
    return pd.DataFrame(columns)


def group_columns(experiment: Experiment) -> dict[str, np.ndarray]:
    """Each group's key. Plain whole numbers become numbers; 007 stays text."""
    columns = {}
    for name, values in zip(
        experiment.by, zip(*(g.key for g in experiment.groups), strict=True), strict=True
    ):
        whole = all(
            v.isascii() and v.isdigit() and len(v) < 16 and str(int(v)) == v for v in values
        )
        columns[own_name(name, experiment)] = np.array(values).astype(int if whole else object)
    return columns


def typed(cells: Sequence[Cell]) -> pd.Series:
    """Numbers if all that are not missing are plain numbers, and else the text as it stands."""
    try:
        quantities = [(math.nan, "") if cell.missing else cell.quantity() for cell in cells]
    except InputError:
        quantities = []
    units = {unit for (_, unit), cell in zip(quantities, cells, strict=False) if not cell.missing}
    padded = any(cell.text[:1] == "0" and cell.text[1:2].isdigit() for cell in cells)
    if quantities and len(units) <= 1 and not padded:
        return pd.Series([float(value) for value, _ in quantities])
    return pd.Series([None if cell.missing else cell.text for cell in cells])


def describe_columns(
    table: pd.DataFrame, events: Sequence[str], unit: str
) -> dict[str, dict[str, Any]]:
    meanings = dict(MEANINGS)
    for name in events:
        meanings[f"p_{name}"] = (f"Probability of {name}, from earlier trials only.", None)
        meanings[f"latency_{name}"] = (
            f"Expected latency of {name}, from earlier trials only.",
            _TIME,
        )
    described: dict[str, dict[str, Any]] = {}
    for column in table.columns:
        text, units = meanings.get(column, ("From the experiment's own files.", None))
        described[column] = {"Description": text} | (
            {"Units": units.replace(_TIME, unit)} if units else {}
        )
    if "event" in described:
        described["event"]["Levels"] = {as_text(name): name for name in events}
    return described
