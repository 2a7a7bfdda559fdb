"""Each trial's response: from a column, or from the rows of an events file."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from meetcuda.errors import InputError, option
from meetcuda.lab.trials.columns import NO_RESPONSE, only
from meetcuda.lab.trials.labels import matching, patterns
from meetcuda.lab.trials.ledger import counted, listing
from meetcuda.lab.trials.trial_table import TrialTable, labelled
from meetcuda.storage.notes import note
from meetcuda.storage.numbers import parse_quantity
from meetcuda.storage.sheets import cell_text
from meetcuda.storage.spellings import label_key
from meetcuda.task.schedule import MS_PER_UNIT

MISS_CODES = (-1, -9, -99, -999, -9999, -99999, 99, 999, 9999, 99999, 999999)
LATE_WINDOW_MS = (100.0, 1000.0)
"""Unless the user gives a range, a press may answer an earlier stimulus for this long."""


class Presses(NamedTuple):
    """For each trial, the row that answered it."""

    label: np.ndarray
    name: np.ndarray
    """Its label, or the name that it is merged under."""
    onset_ms: np.ndarray


def response_labels(table: TrialTable, response: str) -> dict[str, str] | None:
    """The name of each label that a response stands for; None if it is a column."""
    keys = {label_key(label): label for label in table.other_labels}
    column = table.find(response)
    if not keys or (column and (column in table.users_columns or label_key(response) not in keys)):
        table.column(response)
        return None
    names: dict[str, str] = {}
    for merged, pattern in patterns(response, keys):
        if not (found := matching(pattern, keys)):
            raise InputError(
                f"{table.about.source} has no column {response!r}, and no row labelled "
                f"{pattern!r} in a trial; the other labels are "
                f"{listing(map(repr, keys.values()), 12)}"
            )
        names |= {keys[key]: merged or keys[key] for key in found}
    return names


def match_presses(
    table: TrialTable,
    names: dict[str, str],
    of: str | None = None,
    window_ms: tuple[float, float] | None = None,
) -> Presses:
    """A trial's first press answers it. In a stream, a slow one may answer an earlier stimulus."""
    labels = [label for label in names for _ in table.other_labels[label]]
    times = np.column_stack([table[c] for label in names for c in table.other_labels[label]])
    first = np.where(np.isnan(times), np.inf, times).argmin(axis=1)
    onsets = times[np.arange(len(table)), first]
    if table.about.stream:
        first, onsets = _in_stream(table, times, of, window_ms or LATE_WINDOW_MS)
    label = only(np.array(labels, object)[first], ~np.isnan(onsets))
    return Presses(label, np.array([names.get(each) for each in label], object), onsets)


def _in_stream(
    table: TrialTable, times: np.ndarray, of: str | None, window: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    stimuli, (least, most) = table["onset_ms"], window
    trial, column = np.nonzero(~np.isnan(times))
    order = np.lexsort((times[trial, column], trial))
    trial, column = trial[order], column[order]
    pressed, asked = times[trial, column], table.came
    # With about one press for each such stimulus, the others were not to be answered.
    if of is not None and len(pressed) <= 1.5 * (table["event"] == of).sum():
        asked = table["event"] == of
    run_starts = np.repeat([r.start for r in table.runs], [r.stop - r.start for r in table.runs])
    choices = []
    for latest, time in zip(trial, pressed, strict=True):
        first = run_starts[latest]
        first += np.searchsorted(stimuli[first : latest + 1], time - most)
        recent = range(first, latest + 1)
        choices.append([n for n in recent if asked[n] and time - stimuli[n] >= least])
    delays = [time - stimuli[own[-1]] for time, own in zip(pressed, choices, strict=True) if own]
    usual = np.median(delays or [least])
    columns, onsets = np.zeros(len(table), int), np.full(len(table), math.nan)
    for latest, which, time, own in zip(trial, column, pressed, choices, strict=True):
        unanswered = [n for n in own if math.isnan(onsets[n])]
        chosen = min(unanswered, key=lambda n: abs(time - stimuli[n] - usual), default=latest)
        if math.isnan(onsets[chosen]):
            columns[chosen], onsets[chosen] = which, time
    open_ended = sum(len(own) > 1 for own in choices) > len(pressed) / 2
    if of is None and open_ended and len(pressed) < asked.sum() / 2:
        note(
            "most presses could answer more than one stimulus; if only one kind asked for a "
            f"response, name it with {option('of')}"
        )
    return columns, onsets


def press_delays(table: TrialTable, presses: Presses, origin: str | None) -> np.ndarray:
    """In ms, from the event or the cue. A press before its event gives a negative time."""
    if origin == "cue" and table.about.stream:
        raise InputError(
            f"a stream has no cue to time responses from; leave out {option('rt_from')}"
        )
    delays = presses.onset_ms - table["onset_ms" if origin == "cue" else "event_onset_ms"]
    known = delays[~np.isnan(delays)]
    if len(known) and not known.any():
        raise InputError("every response has the onset of its stimulus, and no duration to time it")
    if origin is None and (known < 0).sum() > len(known) / 2:
        raise InputError(
            f"{(known < 0).sum()} of {len(known)} responses come before their events; to time "
            f"them from the cue, add {option('rt_from', 'cue')}"
        )
    return delays


def count_presses(table: TrialTable, presses: Presses) -> None:
    """The rows that answered a trial are used after all."""
    if "response" not in table.frame:
        for label, count in pd.Series(presses.label).value_counts().items():
            moved = min(int(count), table.ledger.rows_left_out[labelled(label)])
            table.ledger.rows_left_out[labelled(label)] -= moved
            table.ledger.rows_used += moved


def in_ms(window: tuple[float, float] | None, table: TrialTable) -> tuple[float, float] | None:
    factor = MS_PER_UNIT[table.about.unit]
    return window and (window[0] * factor, window[1] * factor)


def named_event(table: TrialTable, name: str) -> str:
    events = {label_key(event): event for event in table.about.events}
    if label_key(name) not in events:
        known = ", ".join(events.values())
        raise InputError(f"{option('of', name)} is not an event; they are {known}")
    return events[label_key(name)]


def numbers_in(table: TrialTable, column: str, missing: tuple[str, ...] = ()) -> np.ndarray:
    """A column of responses, with NaN for each code for a miss. A percentage becomes a share."""
    values, keys = table[column], set(map(label_key, missing))
    if values.dtype == object:
        values = np.array([_number(table, column, n, keys) for n in range(len(table))])
    values = np.where(np.isin(values, pd.to_numeric(list(keys), errors="coerce")), math.nan, values)
    coded = np.isin(values, MISS_CODES)
    real = values[~coded & ~np.isnan(values)]
    if coded.any() and len(real):
        largest = np.quantile(np.abs(real), 0.99)
        coded &= (np.abs(values) > 3 * largest) | ((values < 0) & (real.min() > -largest / 3))
        if coded.any():
            codes = listing(f"{code:g}" for code in np.unique(values[coded]))
            table.ledger.find(f"In {column!r}, {codes} is a miss: {counted(coded.sum(), 'trial')}.")
        values[coded] = math.nan
    if table.unit_of(column) == "%":
        return values / 100
    # Times whose cells name their unit count in seconds, unless the heading names one too.
    in_cells = table.unit_of(column) == "ms" and not re.search(r"ms|milli", column, re.I)
    return values / 1000 if in_cells else values


def _number(table: TrialTable, column: str, trial: int, missing: set[str]) -> float:
    text = table[column][trial]
    if text is None or text.casefold() in NO_RESPONSE or label_key(text) in missing:
        return math.nan
    try:
        value, unit = parse_quantity(text.strip("[] "))
    except InputError as error:
        remedy = f"if it marks a miss, name it with {option('missing')}"
        raise InputError(f"{table.place(trial, column)}: {error}; {remedy}") from None
    return float(value) / {"%": 100, "ms": 1000}.get(unit, 1)


def labels_in(table: TrialTable, column: str, missing: tuple[str, ...] = ()) -> np.ndarray:
    """A column of choices, with None for each code for a miss."""
    codes, distinct = pd.factorize(table[column])
    # PsychoPy writes a stored key as a list.
    texts = [re.sub(r"^\['([^']*)'\]$", r"\1", cell_text(value)) for value in distinct.tolist()]
    events = {label_key(event) for event in table.about.events}
    misses = (NO_RESPONSE - events) | set(map(label_key, missing))
    real = {label_key(text) for text in texts} - misses
    if len(real - (likely := {*map(str, MISS_CODES)} - events)) >= 2:
        misses |= likely
    if "0" not in events and events == real - misses - {"0"}:
        misses |= {"0"}
    return np.array([*(None if label_key(t) in misses else t for t in texts), None], object)[codes]
