"""One run's regressors as a BIDS events table, and in the long form that a GLM takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from meetcuda.arguments import listed
from meetcuda.errors import InputError, check_known, option
from meetcuda.task.schedule import MS_PER_UNIT

OMISSION_LABEL = "omission"
# nilearn gives a row with no duration one step of its grid, a fiftieth of a scan of about 2 s.
INSTANT_S = 0.04
MODULATORS = ("surprise", "timing_surprise")


def in_seconds(table: pd.DataFrame) -> pd.DataFrame:
    if "meetcuda" not in table.attrs:
        raise InputError("this table did not come from meetcuda.regressors, or has lost its attrs")
    if not {"onset", "duration"} <= set(table.columns):
        raise InputError(
            f"this format needs an onset for every trial; name them with {option('onset_column')}, "
            f"or write a .tsv file with {option('format', 'table')}"
        )
    if lacking := table["trial"][table["onset"].isna()].tolist():
        raise InputError(f"this format needs an onset for every trial; trial {lacking[0]} has none")
    about = table.attrs["meetcuda"]
    clocks = [name for name in (*about["by"], "session", "run") if name in table]
    if mixed := [name for name in clocks if table[name].nunique() > 1]:
        raise InputError(
            f"the table holds several values of {mixed[0]!r}, each with its own clock; select one"
        )
    seconds, converted = MS_PER_UNIT[about["unit"]] / 1000, table.copy()
    factors = {about["unit"]: seconds, f"1/{about['unit']}": 1 / seconds}
    for name in table.columns:
        if factor := factors.get(table.attrs.get(name, {}).get("Units")):
            converted[name] = table[name] * factor
    return converted


def bids_events(table: pd.DataFrame) -> pd.DataFrame:
    """Readers epoch on `onset` and `trial_type`, so both are the outcome's."""
    trials, about = in_seconds(table), table.attrs["meetcuda"]
    cues = {"cue_onset": trials["onset"], "cue_duration": trials["duration"]}
    if not _waits(trials, about):
        cues = {}
    trials = trials.rename(columns={name: f"source_{name}" for name in cues})
    first = ["onset", "duration", "trial_type"]
    events = trials.assign(**cues, **_outcomes(trials, about)[first])
    return events[[*first, *events.columns.drop(first)]].sort_values("onset", kind="stable")


def _waits(trials: pd.DataFrame, about: Mapping[str, Any]) -> bool:
    return not about["stream"] and bool((trials["event_onset"] > trials["onset"]).any())


def _outcomes(trials: pd.DataFrame, about: Mapping[str, Any]) -> pd.DataFrame:
    expected = trials["onset"]
    if _waits(trials, about):
        expected = expected + (trials["duration"] + _expected_latency(trials, about["events"]))
    return pd.DataFrame({
        "onset": trials["event_onset"].fillna(expected),
        # A GLM weighs each row by its duration, so an omission of none would hardly count.
        "duration": trials["event_duration"].fillna(trials["event_duration"].median()).fillna(0),
        "trial_type": trials["event"].fillna(OMISSION_LABEL),
        "modulation": 1.0,
    })  # fmt: skip


def _centred(values: pd.Series, durations: pd.Series) -> pd.Series:
    """The modulator then adds nothing to the outcomes' mean response."""
    weights = durations[values.notna()].replace(0, INSTANT_S)
    if weights.nunique() <= 1:
        return values - values.mean()
    return values - (values * weights).sum() / weights.sum()


def glm_events(table: pd.DataFrame, modulators: Sequence[str] | None = None) -> pd.DataFrame:
    """One run's regressors as the `events` of nilearn's `make_first_level_design_matrix`.

    Each cue and each kind of event is a condition of amplitude 1. An omission stands where its
    event was expected, and lasts as long as the median event. Each modulator is one more condition,
    at the outcomes' times, whose amplitude is the regressor minus its mean in the run, with each
    outcome weighted by its duration.

    Args:
        table: From `meetcuda.regressors`: the rows of one run of one participant.
        modulators: Columns of it; by default `surprise`, and `timing_surprise` if there is one.

    Returns:
        `onset` and `duration` in seconds, `trial_type` and `modulation`, with no missing value.

    Examples:
        >>> options = {"cue": "cue", "events": ["tone", "flash"], "seeds": 0}
        >>> table = meetcuda.regressors("examples/simulated_events.tsv", **options)
        >>> sorted(set(meetcuda.glm_events(table).trial_type))
        ['cue', 'flash', 'omission', 'surprise', 'timing_surprise', 'tone']
    """
    trials, about = in_seconds(table), table.attrs["meetcuda"]
    usual = [name for name in MODULATORS if name in trials]
    names = usual if modulators is None else listed("modulators", modulators, 100)
    for name in names:
        check_known("modulator", name, list(trials.select_dtypes("number").columns))
    parts = [outcomes := _outcomes(trials, about)]
    # Without a wait, a cue's condition would be the sum of the outcomes'.
    if _waits(trials, about):
        cues = "cue_" + trials["cue"].astype(str) if "cue" in trials else "cue"
        parts.append(trials[["onset", "duration"]].assign(trial_type=cues, modulation=1.0))
    parts += [
        outcomes.assign(trial_type=n, modulation=_centred(trials[n], outcomes["duration"])).dropna()
        for n in names
    ]
    conditions = [name for part in parts for name in part["trial_type"].unique()]
    if twice := next((name for name in conditions if conditions.count(name) > 1), None):
        raise InputError(f"two conditions would be named {twice!r}; rename the event: NAME={twice}")
    return pd.concat(parts).sort_values("onset", kind="stable", ignore_index=True)


def _expected_latency(trials: pd.DataFrame, events: Sequence[str]) -> pd.Series:
    if f"latency_{events[0]}" not in trials:
        waits = trials["event_onset"] - trials["onset"] - trials["duration"]
        return pd.Series(waits.mean(), trials.index)
    weighted = sum(trials[f"p_{event}"] * trials[f"latency_{event}"] for event in events)
    return weighted / sum(trials[f"p_{event}"] for event in events)
