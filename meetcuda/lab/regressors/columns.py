"""The columns that say what happened on each trial, and the description of every column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.lab.regressors.beliefs import EXPECTATION_OFFSET, LEAST_PROBABILITY, Columns
from meetcuda.lab.trials.trial_table import PREFIX, TrialTable, as_series, place_key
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
    "readiness": (
        "The timing readouts, summed over events and averaged over the window of the event that "
        "came.",
        None,
    ),
    "cue": ("The cue that was shown, or with transitions, the previous stimulus.", None),
    "run": ("The run's number, from its file's name or else from 1.", None),
    "cue_onset": ("When the cue started.", _TIME),
    "cue_duration": ("How long the cue lasted.", _TIME),
    "modulation": ("The event's amplitude: 1, or a regressor minus its mean in this run.", None),
}


_WHO = {
    "participant": ("Whose trial it is, as the files name them.", None),
    "session": ("Its session, as the files name it.", None),
}
# Not every table has these, so a user's column gives up such a name only where it must.
_OCCASIONAL = ("cue_onset", "cue_duration", "readiness")


def own_name(name: str, events: Sequence[str]) -> str:
    """The heading in our table of one of the user's columns, which must not hide one of ours."""
    ours = [f"{kind}_{event}" for kind in ("p", "latency") for event in events]
    return PREFIX + name if name in (*MEANINGS, *ours) and name not in _OCCASIONAL else name


def group_columns(table: TrialTable) -> dict[str, np.ndarray]:
    """What the groups were made by, for each trial."""
    return {own_name(name, table.about.events): table[c] for name, c in table.about.by.items()}


def run_columns(table: TrialTable) -> dict[str, np.ndarray]:
    """All that tells one run from another: the groups' keys, who, which session, and its number."""
    columns = group_columns(table)
    texts = [values.astype(str) for values in columns.values()]
    for name in (name for name in _WHO if table.frame[name].notna().all()):
        if name not in columns and not any((table[name] == text).all() for text in texts):
            columns[name] = table[name]
    return columns | {"run": table["run"]}


def recordings(table: TrialTable) -> list[dict[str, Any]]:
    """For each run: the values that pick its rows out of the regressors, and its file."""
    firsts, about = [run.start for run in table.runs], table.about
    keys = {name: values[firsts].tolist() for name, values in run_columns(table).items()}
    places = [place_key(*(table[n][first] for n in (*_WHO, "run"))) for first in firsts]
    return [
        {
            "rows": {name: values[number] for name, values in keys.items()},
            "file": about.places.get(places[number], table["file"][first]),
            "bids": about.bids,
        }
        for number, first in enumerate(firsts)
    ]


def regressor_table(table: TrialTable, regressors: Sequence[Columns]) -> pd.DataFrame:
    """A row for each trial of each group, with each group's regressors."""
    about, unit_ms = table.about, MS_PER_UNIT[table.about.unit]
    names = ("onset", "event_onset", "duration", "event_duration")
    has_onsets = not np.isnan(table["onset_ms"]).all()
    times = {name: table[f"{name}_ms"] / unit_ms for name in names if has_onsets}

    columns = {"trial": table["trial"]}
    columns |= {name: times[name] for name in names[:2] if times and about.design == "events"}
    columns["event"] = table["event"]
    if table.timed.any():
        columns["isi"] = table["isi_ms"] / unit_ms
    columns |= {name: np.concatenate([own[name] for own in regressors]) for name in regressors[0]}
    if table.frame["cue"].nunique() > 1:
        columns["cue"] = table["cue"]
    identity = run_columns(table)
    if about.bids or len(table.runs) > len(table.groups):
        columns["run"] = table["run"]
    columns |= times | group_columns(table)
    for name, column in about.keep.items():
        values = table[column]
        if column == "run":
            columns["run"] = values
        else:
            kept = values if values.dtype == object else values.astype(float)
            heading = own_name(name, about.events)
            columns.setdefault(PREFIX + heading if heading in regressors[0] else heading, kept)
    if known := [name for name in _WHO if name in identity and name not in columns]:
        columns |= {name: identity[name] for name in (*known, "run")}
    return pd.DataFrame({name: as_series(values) for name, values in columns.items()})


def describe_columns(
    table: pd.DataFrame, events: Sequence[str], unit: str
) -> dict[str, dict[str, Any]]:
    meanings = MEANINGS | _WHO
    for name in events:
        meanings[f"p_{name}"] = (f"Probability of {name}, from earlier trials only.", None)
        latency = f"Expected latency of {name}, from earlier trials only."
        meanings[f"latency_{name}"] = (latency, _TIME)
    described: dict[str, dict[str, Any]] = {}
    for column in table.columns:
        text, units = meanings.get(column, ("From the experiment's own files.", None))
        described[column] = {"Description": text}
        if units:
            described[column]["Units"] = units.replace(_TIME, unit)
    if "event" in described:
        described["event"]["Levels"] = {as_text(name): name for name in events}
    return described
