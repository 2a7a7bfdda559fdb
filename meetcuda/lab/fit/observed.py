"""What the people did on each trial, as it is fitted, and what they had seen by then."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from meetcuda.errors import InputError, option, warn
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.trials.ledger import counted, listing
from meetcuda.lab.trials.responses import (
    Presses,
    count_presses,
    in_ms,
    labels_in,
    match_presses,
    named_event,
    numbers_in,
    press_delays,
    response_labels,
)
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.storage.spellings import label_key
from meetcuda.task.schedule import MS_PER_UNIT

QUICKEST_MS = 100
# With no unit to go by, reaction times whose median is under this are in seconds.
LONGEST_IN_SECONDS = 20


class Observed(NamedTuple):
    """Each array has an entry for every trial of the table.

    Attributes:
        values: Log times, reports, or the numbers of options; NaN if missing or out of range.
        saw_event: Whether a trial's event had come when the person responded.
        event: The one that the response is about.
        options: Of a choice among three or more events, their channels.
        signed: Whether it is known that a larger value means that event.
    """

    values: np.ndarray
    out_of_range: np.ndarray
    saw_event: bool
    event: str | None = None
    options: tuple[int, ...] = ()
    signed: bool = True


def observe(table: TrialTable, fitting: FitOptions) -> Observed:
    """Without a response every trial counts."""
    name, kind = fitting.response, fitting.kind
    event = fitting.of and named_event(table, fitting.of)
    missing = tuple(",".join(fitting.missing or ()).split(","))
    presses = None
    if name and kind != "probability" and (labels := response_labels(table, name)):
        target = event if kind == "rt" else None
        presses = match_presses(table, labels, target, in_ms(fitting.rt_range, table))
        count_presses(table, presses)
    nothing = np.zeros(len(table)), np.zeros(len(table), bool)
    if kind is None or (kind == "rt" and not name):
        return Observed(*nothing, kind == "rt" and fitting.rt_from != "cue", event)
    if kind == "rt":
        return _reaction_times(table, fitting, presses, missing)._replace(event=event)

    events, after = table.about.events, fitting.given == "after"
    if after and presses and _share(presses.onset_ms, table["event_onset_ms"]) < 0.5:
        raise InputError(f"most responses precede the event; leave out {option('given', 'after')}")
    among_many = kind == "choice" and event is None and len(events) > 2
    signed = event is not None or len(events) == 1
    observed = Observed(*nothing, after, event or events[0], signed=signed)
    if name and kind == "choice":
        choices = presses.name if presses else labels_in(table, table.column(name), missing)
        return _choices(table, choices, name, observed, among_many)
    if among_many:
        return observed._replace(event=None, options=tuple(range(len(events))), signed=True)
    _require_event(table, event)
    if not name:
        return observed._replace(signed=True)
    return observed._replace(values=numbers_in(table, table.column(name), missing))


def _require_event(table: TrialTable, event: str | None) -> None:
    if event is None and len(table.about.events) > 2:
        events = ", ".join(table.about.events)
        raise InputError(f"say with {option('of')} which event the response is about: {events}")


def _share(later: np.ndarray, earlier: np.ndarray) -> float:
    """Of the trials with both times, the share in which the first is the later; 0 if none."""
    return (later > earlier).sum() / max(1, (~np.isnan(later + earlier)).sum())


def _reaction_times(
    table: TrialTable, fitting: FitOptions, presses: Presses | None, missing: tuple[str, ...]
) -> Observed:
    name = fitting.response or ""
    if presses:
        unit_ms = MS_PER_UNIT[table.about.unit]
        times = press_delays(table, presses, fitting.rt_from) / unit_ms
    else:
        times = numbers_in(table, table.column(name), missing)
        unit_ms = 1000 if _median(times) < LONGEST_IN_SECONDS else 1
        _note_deadline(times, name)
    least, greatest = fitting.rt_range or (0, math.inf)
    outside, saw_event = (times <= 0) | (times < least) | (times > greatest), True
    if fitting.rt_from == "cue":
        waits = np.where(table.timed, table["isi_ms"] + np.nan_to_num(table["duration_ms"]), np.nan)
        if saw_event := _share(times * unit_ms, waits) > 0.5:
            outside |= times * unit_ms <= waits
    quick = ~outside & (times < min(QUICKEST_MS / unit_ms, _median(times) / 2))
    if fitting.rt_range is None and quick.any():
        warn(
            f"{counted(quick.sum(), 'reaction time')} under {QUICKEST_MS} ms, down to "
            f"{times[quick].min():g}, left out as anticipations; "
            f"{option('rt_range')} sets other limits"
        )
        outside |= quick
    return Observed(np.log(np.where(outside, np.nan, times)), outside, saw_event)


def _median(times: np.ndarray) -> float:
    return float(np.median(times[times > 0])) if (times > 0).any() else 0.0


def _note_deadline(times: np.ndarray, name: str) -> None:
    values, counts = np.unique(times[times > 0], return_counts=True)
    if len(values) > 20 and counts[-1] >= max(3, 3 * counts[-10:-1].max()):
        warn(
            f"{counts[-1]} times in {name!r} are exactly {values[-1]:g}, and none is longer; if "
            f"that marks a miss, add {option('missing', f'{values[-1]:g}')}"
        )


def refuse_known_choices(table: TrialTable, observed: Observed, people: list[np.ndarray]) -> None:
    """A choice must not be predicted from itself. `people` holds each one's scored rows."""
    rows = np.concatenate(people)
    scored = table.frame.iloc[rows][["cue", "event"]].assign(choice=observed.values[rows])
    scored["person"] = np.repeat(np.arange(len(people)), [len(own) for own in people])
    varies = scored.groupby("person").choice.nunique().max() > 1
    for roles in [["cue"]] if observed.saw_event else [["cue"], ["event"], ["cue", "event"]]:
        kinds = scored.groupby(["person", *roles], dropna=False).choice.nunique()
        if varies and kinds.max() == 1 and len(kinds) < len(rows) / 4:
            raise InputError(
                f"the {' with the '.join(roles)} gives away the choice on every scored trial, so "
                "the models would predict the choice from itself; they may use only what came "
                "before it"
            )


def _choices(
    table: TrialTable, labels: np.ndarray, name: str, observed: Observed, among_many: bool
) -> Observed:
    given, keys = ~pd.isna(labels), np.array([label_key(label or "") for label in labels])
    options, events = sorted(set(keys[given])), [label_key(e) for e in table.about.events]
    are_events, event = set(options) <= set(events), label_key(observed.event or "")
    if len(options) < 2 or (len(options) > 2 and not are_events):
        shown = listing(map(repr, dict.fromkeys(labels[given])), 12)
        raise InputError(
            f"a choice needs two values, or the names of events, and in {name!r} the labels are "
            f"{shown}; {option('missing')} names those that mark a miss"
        )
    if among_many and are_events:
        channels = sorted(map(events.index, options))
        values = [channels.index(events.index(key)) if key in options else math.nan for key in keys]
        return Observed(np.array(values, float), *observed[1:3], None, tuple(channels))
    _require_event(table, None if among_many else observed.event)
    chosen = event if event in options or len(options) > 2 else options[1]
    chose = np.where(given, keys == chosen, math.nan)
    return observed._replace(values=chose, signed=event in options)
