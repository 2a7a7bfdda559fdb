"""A participant's real sequence: a table with a row a trial, or a BIDS events file."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

from rapidfuzz.distance import OSA

from meetcuda.errors import InputError, check_known, located
from meetcuda.limits import MAX_EVENTS, MAX_TRIALS, check_limit
from meetcuda.parameters import Parameters
from meetcuda.readers.options import TrialOptions
from meetcuda.readers.table import Cell, Table, read_table, tidy
from meetcuda.task.schedule import MS_PER_UNIT, Schedule

OMISSION_WORDS = frozenset({"none", "omission", "omitted", "-"})
SUMMARY_WORDS = frozenset({"total", "sum", "mean", "average"})
# Bare latencies that are all under this were more likely typed in seconds than in ms.
SHORTEST_PLAUSIBLE_MS = 10


class Trial(NamedTuple):
    """Times are in the experiment's ms, and NaN where there is none."""

    event: str | None
    isi_ms: float
    cell: Cell
    """Where the latency came from, for messages."""
    cue_onset_ms: float = math.nan
    event_onset_ms: float = math.nan


@dataclass(frozen=True)
class TrialSequence:
    path: Path
    trials: list[Trial]
    events: tuple[str, ...]
    unit: str

    def schedule(self, p: Parameters, time_scale: float | None = None) -> Schedule:
        """The trials in model time, with each latency rounded to a step."""
        longest = max((t for t in self.trials if t.event), key=lambda trial: trial.isi_ms)
        latest = p.post_cue_ms - p.event_ms
        if latest <= 0:
            raise InputError("event_ms leaves no room for a latency within post_cue_ms")
        if time_scale is None:
            ladder = (digit / 10**power for power in count(1) for digit in (10, 5, 2))
            time_scale = next(scale for scale in ladder if longest.isi_ms * scale <= latest)
        if not 0 < time_scale < math.inf:
            raise InputError(f"time_scale is {time_scale}; it must be above 0")
        if longest.isi_ms * time_scale >= latest + p.dt_ms / 2:
            raise longest.cell.refuse(
                f"at time_scale {time_scale:g} this latency is {longest.isi_ms * time_scale:g} ms, "
                f"and the model's latest is {latest:g} ms; lower time_scale or raise post_cue_ms"
            )
        outcomes = [
            (t.event, round(t.isi_ms * time_scale / p.dt_ms) * p.dt_ms) if t.event else None
            for t in self.trials
        ]
        schedule = Schedule.from_sequence(outcomes, self.events, self.path.stem)
        return replace(schedule, time_scale=time_scale, time_unit=self.unit)


def trial_headers(options: TrialOptions) -> list[list[str]]:
    """The columns that mark an events file and a table of trials."""
    events_file = [options.onset_column, options.event_column or "trial_type"]
    table = [options.event_column or "event", options.isi_column]
    return [events_file] if options.cue else [table, events_file]


def read_trials(path: Path, options: TrialOptions) -> TrialSequence:
    return sequence_from(read_table(path, trial_headers(options), options.encoding), options)


def sequence_from(table: Table, options: TrialOptions) -> TrialSequence:
    if options.unit is not None:
        check_known("unit", options.unit, MS_PER_UNIT)
    if options.cue:
        sequence = _from_events_file(table, options, options.cue)
    elif table.find(options.isi_column) or not table.find(options.onset_column):
        sequence = _from_trial_table(table, options)
    else:
        column = table.column(options.event_column or "trial_type")
        labels = _Labels(table.cell(row, column) for row in table.rows)
        raise InputError(
            f"{table.path} is an events file; give the cue's label with --cue: {labels}"
        )
    with located(table.path):
        check_limit("trials", len(sequence.trials), MAX_TRIALS)
        if not any(trial.event for trial in sequence.trials):
            raise InputError("no trial has an event")
    return sequence


class _Labels:
    """A column's labels. Case does not matter; the first spelling is the one shown."""

    def __init__(self, cells: Iterable[Cell]) -> None:
        self.first: dict[str, Cell] = {}
        for cell in cells:
            if not cell.missing:
                self.first.setdefault(cell.text.casefold(), cell)

    def __str__(self) -> str:
        shown = [repr(cell.text) for cell in self.first.values()]
        listing = ", ".join(shown[:12]) + (" and more" if shown[12:] else "")
        advice = next(iter(self.first.values())).table.advice(listing) if shown else ""
        return f"the labels are {listing}{advice}"

    def key(self, label: str, table: Table) -> str:
        if (key := tidy(label).casefold()) not in self.first:
            raise InputError(f"{table.path} has no row labelled {label!r}; {self}")
        return key

    def events(self, table: Table, options: TrialOptions, excluded: set[str]) -> dict[str, str]:
        """The events' names by key. Sorting keeps the channels apart from the order of trials."""
        if options.events is None:
            keys = sorted(self.first.keys() - excluded - OMISSION_WORDS)
        else:
            wanted = [options.events] if isinstance(options.events, str) else options.events
            keys = list(dict.fromkeys(self.key(label, table) for label in wanted))
        if excluded.intersection(keys):
            raise InputError(f"{options.cue!r} is the cue, so it cannot also be an event")
        if len(keys) > MAX_EVENTS:
            raise InputError(
                f"{table.path} has {len(keys)} kinds of event and the limit is {MAX_EVENTS}; "
                f"pick some with --events: {self}"
            )
        self._note_near_misses({*keys, *excluded})
        names = {}
        for key in keys:
            with located(self.first[key].place):
                names[key] = table.label(self.first[key].text)
        return names

    def _note_near_misses(self, used: set[str]) -> None:
        """A mistyped label is not picked, which would quietly turn its trial into an omission."""
        for key, cell in self.first.items():
            for label in (
                label
                for label in sorted(used)
                if key not in used | OMISSION_WORDS and _resembles(key, label)
            ):
                warnings.warn(
                    f"{cell.place}: {cell.text!r} is not read as {self.first[label].text!r}",
                    stacklevel=1,
                )


def _resembles(one: str, other: str) -> bool:
    return OSA.distance(one, other, score_cutoff=1) <= 1 or _letters(one) == _letters(other) != ""


def _letters(label: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", label))


def _from_trial_table(table: Table, options: TrialOptions) -> TrialSequence:
    label_column = table.column(options.event_column or "event")
    isi_column = table.column(options.isi_column)
    check_limit(f"trials in {table.path}", len(table.rows), MAX_TRIALS)
    labels = [table.cell(row, label_column) for row in table.rows]
    *earlier, last = (label.text.casefold() for label in labels)
    if last.rstrip(":") in SUMMARY_WORDS and last not in earlier:
        raise labels[-1].refuse(f"{labels[-1].text!r} looks like a summary; delete the row")
    events = _Labels(labels).events(table, options, set())
    trials = []
    for label in labels:
        isi, event = table.cell(label.row, isi_column), events.get(label.text.casefold())
        if not label.text and not isi.missing:
            raise label.refuse("it is empty but has a latency; write 'none' for an omission")
        trials.append(Trial(event, isi.ms(options.unit or "ms") if event else math.nan, isi))

    timed = [trial for trial in trials if trial.event]
    first_unit = timed[0].cell.quantity()[1] if timed else "ms"
    unit = isi_column.unit or options.unit or first_unit
    for trial in timed if unit == "s" and not (isi_column.unit or options.unit) else ():
        if not trial.cell.quantity()[1]:
            raise trial.cell.refuse("it has no unit, and others are in s; name one with --unit")
    if not unit and 0 < max(trial.isi_ms for trial in timed) < SHORTEST_PLAUSIBLE_MS:
        raise timed[0].cell.refuse(
            f"every latency is under {SHORTEST_PLAUSIBLE_MS}; say --unit s or --unit ms"
        )
    return TrialSequence(table.path, trials, tuple(events.values()), unit or "ms")


def _from_events_file(table: Table, options: TrialOptions, cue_label: str) -> TrialSequence:
    label_column = table.column(options.event_column or "trial_type")
    onset_column = table.column(options.onset_column)
    unit = onset_column.unit or options.unit or "s"
    cells = [table.cell(row, label_column) for row in table.rows]
    labels = _Labels(cells)
    cue = labels.key(cue_label, table)
    events = labels.events(table, options, {cue})

    relevant = [cell for cell in cells if (key := cell.text.casefold()) == cue or key in events]
    timed = [(table.cell(cell.row, onset_column).ms(unit, signed=True), cell) for cell in relevant]
    timed.sort(key=lambda entry: (entry[0], entry[1].text.casefold() != cue))
    durations = _cue_durations(
        table, options, [c for c in relevant if c.text.casefold() == cue], unit
    )

    trials: list[Trial] = []
    for onset, label in timed:
        key, onset_cell = label.text.casefold(), table.cell(label.row, onset_column)
        if key == cue:
            if trials and trials[-1].cue_onset_ms == onset:
                raise onset_cell.refuse("two cues have this onset; give one run at a time")
            trials.append(Trial(None, math.nan, onset_cell, onset))
            cue_offset = onset + durations[label.row.number]
        elif not trials:
            warnings.warn(
                f"{label.place}: left out, as it comes before the first cue", stacklevel=1
            )
        elif trials[-1].event:
            raise label.refuse(
                f"{label.text!r} follows {trials[-1].event!r} with no cue between; "
                "pick the events with --events"
            )
        elif (isi := round(onset - cue_offset, 6)) < 0:
            raise onset_cell.refuse(f"{label.text!r} starts before its cue has ended")
        else:
            trials[-1] = Trial(events[key], isi, onset_cell, trials[-1].cue_onset_ms, onset)
    return TrialSequence(table.path, trials, tuple(events.values()), unit)


def _cue_durations(
    table: Table, options: TrialOptions, cues: list[Cell], unit: str
) -> dict[int, float]:
    """By row. If no cue has one, cues are instants. If only some lack one, that is refused."""
    column = table.column(options.duration_column)
    cells = [table.cell(cue.row, column) for cue in cues]
    if all(cell.missing for cell in cells):
        return {cell.row.number: 0.0 for cell in cells}
    for cell in cells:
        if cell.missing:
            raise cell.refuse("this cue has no duration and others do, so its end is unknown")
    return {cell.row.number: cell.ms(unit) for cell in cells}
