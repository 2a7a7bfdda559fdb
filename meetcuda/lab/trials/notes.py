"""Warns of what was read without error, but looks wrong."""

import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from meetcuda.errors import InputError, option
from meetcuda.lab.trials.identity import PERSON
from meetcuda.lab.trials.ledger import counted
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.order import BLOCK, TRIAL_COUNT
from meetcuda.lab.trials.trial_table import PREFIX, RUN, TrialTable
from meetcuda.limits import MAX_CUES
from meetcuda.storage.cells import column_key
from meetcuda.storage.notes import note

_CUE = re.compile(r"(?!.*(dur|time|frame|onset|offset|start|stop|rt$)).*cue.*")
_RUN = re.compile(r"(run|ses|session)(n|nr|no|num|number|id|idx|index|name)?")
SHORTEST_COUNT = 10
TOLERANCE_MS = 2
"""Times that were rounded to a ms still agree."""


def note_oddities(table: TrialTable, options: TrialOptions | None) -> None:
    """`options` is None for a stored table, whose columns have been given their roles."""
    named = [options.event_column, options.isi_column, options.cue_column] if options else []
    used = {*table.about.by.values(), *(table.find(name) for name in named if name)}
    for role in () if options else ("cue", "event"):
        used |= {c for c in table.users_columns if (table[c] == table[role])[table.came].all()}
    keys = {c: column_key(c.removeprefix(PREFIX)) for c in table.users_columns if c not in used}
    people = _of_people(table, keys | {"participant": "participant"})
    notes = list(islice(chain(people, _of_mixed_runs(table, keys), _of_restarts(table, keys)), 1))
    notes += [*_of_waits(table), *_of_first_rows(table)]
    notes += [*_of_cues(table, keys), *_of_latencies(table, options)] if options else []
    if (omitted := (~table.came).sum()) > len(table) / 2:
        remedy = f"if that is wrong, check {option('events')} and {option('where')}"
        notes.append(f"{omitted:,} of {len(table):,} trials are omissions; {remedy}")
    for message in notes:
        note(message)


def note_contradictions(table: TrialTable) -> None:
    """The times of a stored table say some things twice, and an edit may change only one."""
    onset, isi, event = table["onset_ms"], table["isi_ms"], table["event_onset_ms"]
    end, later = onset + table["duration_ms"], ~table.starts(*RUN)
    stray = event - np.where(np.isnan(isi), np.fmax(event, onset), end + isi)
    wrong = {"'event_onset_ms' is not 'onset_ms' plus 'duration_ms' plus 'isi_ms'": stray}
    if table.about.stream:
        stray = np.fmin(np.abs(event - end - isi), np.abs(event - onset))
        wrong = {"'event_onset_ms' is not 'onset_ms'": stray}
        stray = np.where(later, onset - np.roll(end, 1) - isi, np.nan)
        # A stream may instead have had a column of latencies, which then starts with one.
        if not table.timed[~later].any() or np.mean(np.abs(stray) <= TOLERANCE_MS) > 0.5:
            wrong["'isi_ms' is not the time since the last stimulus ended, by 'onset_ms'"] = stray
    wrong["'onset_ms' is before the last trial's"] = np.fmin(np.diff(onset, prepend=0), 0) * later
    for column, *_ in table.other_labels.values():
        stray = np.fmin(table[column] - onset, 0) + np.fmax(table[column] - _next_onsets(table), 0)
        if np.count_nonzero(stray) > np.isfinite(table[column]).sum() / 2:
            wrong["the times of the other labels lie outside their trials, by 'onset_ms'"] = stray
    for problem, stray in wrong.items():
        if len(trials := np.flatnonzero(np.abs(stray) > TOLERANCE_MS)):
            first = f"trial {table['trial'][trials[0]]} of group {table['group'][trials[0]]}"
            note(f"on {counted(len(trials), 'trial')} from {first}, {problem}; mend one of them")


def _next_onsets(table: TrialTable) -> np.ndarray:
    """NaN where no later trial follows on the same clock."""
    onsets = np.roll(np.where(table.starts(*RUN), np.nan, table["onset_ms"]), -1)
    return np.where(onsets > table["onset_ms"], onsets, np.nan)


def _of_waits(table: TrialTable) -> Iterator[str]:
    """An event comes before the next trial does, and only a clock rises on every trial."""
    late = np.flatnonzero(table["event_onset_ms"] > _next_onsets(table) + TOLERANCE_MS)
    steps = np.diff(table["isi_ms"][table.timed])
    rises = len(steps) >= SHORTEST_COUNT and np.mean(steps > 0) >= 1 - 1 / SHORTEST_COUNT
    remedy = f"if it is a clock, give it as {option('event_onset_column')}"
    if rises and table.about.design != "events":
        message = f"the latencies in {table.about.latency_column!r} keep rising; {remedy}"
        if len(late) > len(steps) / 2:
            raise InputError(f"{table.about.source}: {message}")
        yield message
    elif table.timed.any() and not table["isi_ms"][table.timed].any():
        yield f"every latency is 0; check the durations, or use {option('no_latency', True)}"
    elif len(late):
        yield (
            f"{table.place(late[0])}: on {counted(len(late), 'trial')} the event comes after the "
            "next trial's onset; check the latencies, the onsets and their units"
        )


def _most_values(table: TrialTable, column: str) -> int:
    """Within the trials of one model."""
    return int(table.frame[column].groupby(table["group"]).nunique().max())


def _of_people(table: TrialTable, keys: dict[str, str]) -> Iterator[str]:
    for column, key in keys.items():
        if PERSON.fullmatch(key) and (count := _most_values(table, column)) > 1:
            heading = column.removeprefix(PREFIX)
            yield (
                f"the column {heading!r} has {count} values, and one model runs through them all; "
                f"for a model each, add {option('by', heading)}"
            )


def _of_mixed_runs(table: TrialTable, keys: dict[str, str]) -> Iterator[str]:
    for column in (column for column, key in keys.items() if _RUN.fullmatch(key)):
        firsts = table.frame.loc[table.starts(*RUN, "file", column), [*RUN, "file", column]]
        if firsts.dropna(subset=column).duplicated().sum() > len(table) / SHORTEST_COUNT:
            heading = column.removeprefix(PREFIX)
            yield f"the trials go back and forth in {heading!r}; if it names runs, sort by it"


def _of_restarts(table: TrialTable, keys: dict[str, str]) -> Iterator[str]:
    """A count or a clock that starts again may be another block, or another person."""
    # An inherited file serves several runs, each from its first row.
    inherited = table.starts("session", "run") & (np.diff(table["row"], prepend=0) <= 0)
    within = ~table.starts("group", "file") & ~inherited
    restarts = {"the clock": within & table.starts("run")}
    for column, key in keys.items():
        if table[column].dtype != object and not BLOCK.fullmatch(key):
            steps = np.diff(table[column], prepend=0)
            back = within & (steps < 0)
            named = TRIAL_COUNT.fullmatch(key) and back.sum() <= within.sum() / 4
            counts = (steps[within] == 1).sum() >= (1 - 1 / SHORTEST_COUNT) * within.sum()
            if named and not back.any() and steps[within].any():
                return
            if named or counts:
                restarts[f"the count in {column.removeprefix(PREFIX)!r}"] = back
    for what, back in ((what, back) for what, back in restarts.items() if back.any()):
        changes = {column: table.starts(column) & within for column in keys}
        changing = [c for c, at in changes.items() if at.any() and not (at & ~back).any()]
        blocks = [c for c in changing if BLOCK.fullmatch(keys[c])]
        firsts = table.frame.loc[back | ~within, ["group", "file", *blocks]]
        if blocks and not firsts.duplicated().any():  # one person has each block once
            return
        suspects = [c.removeprefix(PREFIX) for c in changing if c not in blocks]
        if suspects or what == "the clock" or TRIAL_COUNT.search(column_key(what)):
            where = f", where {suspects[0]!r} changes" if suspects else ""
            by = option("by", suspects[0] if suspects else None)
            remedy = f"if these are different people, add {by}"
            if any((changes[c] == table.starts("event") & within).all() for c in changing):
                remedy = "if the rows were sorted by their labels, sort them back"
            yield (
                f"{what} starts again {counted(back.sum(), 'time')}{where}, and one model runs on "
                f"through all; {remedy}"
            )


def _of_cues(table: TrialTable, keys: dict[str, str]) -> Iterator[str]:
    if table.about.stream or _most_values(table, "cue") > 1:
        return
    name = "cue_name_column" if table.about.design == "events" else "cue_column"
    for column, key in keys.items():
        if _CUE.fullmatch(key) and 1 < _most_values(table, column) <= MAX_CUES:
            heading = column.removeprefix(PREFIX)
            remedy = f"if the column {heading!r} tells cues apart, add {option(name, heading)}"
            yield f"all trials count as one cue; {remedy}"


def _of_first_rows(table: TrialTable) -> Iterator[str]:
    """A row of units under the header reads as an omission after a cue of its own."""
    counts, rows = pd.Series(table["cue"]).value_counts(), table.starts("file") & ~table.came
    alone = [row for row in np.flatnonzero(rows) if counts.get(table["cue"][row]) == 1]
    if table.about.design == "rows" and alone and counts.median() > 2:
        yield (
            f"{table.place(alone[0])} is an omission after the cue {table['cue'][alone[0]]!r}, "
            f"which no other trial has; if it is no trial, drop it with {option('where')}"
        )


def _of_latencies(table: TrialTable, options: TrialOptions) -> Iterator[str]:
    heading = table.about.latency_column
    if not (table.timed.any() or options.no_latency):
        yield (
            "there are no latencies, so only which event comes is modelled, with no timing "
            f"columns; name them with {option('isi_column')}, or use {option('no_latency', True)}"
        )
    elif "frame" in heading.casefold() and not (options.frame_rate or options.isi_codes):
        yield f"{heading!r} is read as times; if it counts frames, add {option('frame_rate')}"
