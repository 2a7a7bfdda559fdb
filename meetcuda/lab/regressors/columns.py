"""The columns that say what happened on each trial, and the description of every column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.lab.regressors.beliefs import EXPECTATION_OFFSET, LEAST_PROBABILITY, Columns
from meetcuda.lab.trials.trial_table import BIDS_PATH, COLUMNS, PREFIX, TrialTable, as_series
from meetcuda.storage.tables import as_text
from meetcuda.task.schedule import MS_PER_UNIT

_WHO = ("participant", "session")
MEANINGS = {
    "trial": "The trial's number, from 1.",
    "onset": "When the cue started, or in a stream, the stimulus.",
    "duration": "How long that lasted.",
    "event_onset": "When the event started; n/a for an omission.",
    "event_duration": "How long the event lasted; 0 if unknown, and n/a for an omission.",
    "event": COLUMNS["event"],
    "trial_type": "The kind of event.",
    "isi": "Its latency from cue offset; n/a for an omission.",
    "surprise": "Minus log2 of the probability given to the outcome, taken as at least "
    f"{LEAST_PROBABILITY}. The probability of an omission is 1 minus the sum of the events'.",
    "identity_error": "1 minus the probability given to the outcome.",
    "timing_error": "isi minus that event's expected latency; n/a for an omission.",
    "expectation": "The prediction (identity times timing), averaged over the event's window.",
    "timing_surprise": f"Minus log2 of (expectation + {EXPECTATION_OFFSET}) / "
    f"{1 + EXPECTATION_OFFSET}.",
    "hazard": "The expected rate of this event at its onset, given that none had come yet.",
    "readiness": "The timing readouts, summed over events and averaged over the event's window.",
    "cue": COLUMNS["cue"],
    "run": "The run's number, from its file's name or else from 1.",
    "cue_onset": "When the cue started.",
    "cue_duration": "How long the cue lasted.",
    "modulation": "The event's amplitude: 1, or a regressor minus its mean in this run.",
}
_TIMES = [name for name in MEANINGS if name.endswith(("onset", "duration", "isi", "timing_error"))]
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


def run_facts(table: TrialTable) -> dict[str, Any]:
    """For the sidecar. A recording has the values that pick its run's rows, and its file."""
    keys, about = run_columns(table), table.about
    files = table[BIDS_PATH if BIDS_PATH in table.frame else "file"]
    recordings = []
    for run in table.runs:
        rows = {name: values[run][:1].tolist()[0] for name, values in keys.items()}
        recordings.append({"rows": rows, "file": files[run.start], "bids": about.bids})
    facts = {"unit": about.unit, "stream": about.stream, "by": list(group_columns(table))}
    facts |= {"recordings": recordings, "left_out": about.left_out}
    return facts | {"ledger": table.ledger.to_json()}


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


def describe_columns(table: pd.DataFrame, events: Sequence[str], unit: str) -> dict[str, Any]:
    meanings = MEANINGS | {name: COLUMNS[name] for name in _WHO}
    units = dict.fromkeys([*_TIMES, *(f"latency_{name}" for name in events)], unit)
    units |= {"surprise": "bit", "timing_surprise": "bit", "hazard": f"1/{unit}"}
    for name in events:
        meanings[f"p_{name}"] = f"Probability of {name}, from earlier trials only."
        meanings[f"latency_{name}"] = f"Expected latency of {name}, from earlier trials only."
    own = "From the experiment's own files."
    described: dict[str, Any] = {name: {"Description": meanings.get(name, own)} for name in table}
    for name in units.keys() & described.keys():
        described[name]["Units"] = units[name]
    if "event" in described:
        described["event"]["Levels"] = {as_text(name): name for name in events}
    return described
