"""Trials from a table with a row for each."""

import math
from collections.abc import Callable

from meetcuda.errors import InputError, located
from meetcuda.limits import MAX_TRIALS, check_limit
from meetcuda.readers.design import Design, label_column
from meetcuda.readers.events_file import duration_of, onset_cell
from meetcuda.readers.labels import label_key
from meetcuda.readers.numbers import as_ms, parse_quantity
from meetcuda.readers.options import TrialOptions, entries
from meetcuda.readers.sequence import Trial
from meetcuda.readers.table import Cell, Column, Table, tidy

SUMMARY_WORDS = frozenset({"total", "sum", "mean", "average"})
# Bare latencies that are all under this were more likely typed in seconds than in ms.
SHORTEST_PLAUSIBLE_MS = 10


def isi_column(table: Table, options: TrialOptions) -> Column | None:
    """None if there are no latencies. A column that the user has named must be there."""
    if options.no_latency:
        return None
    named = options.isi_column != TrialOptions.isi_column or options.isi_codes or options.frame_rate
    return table.column(options.isi_column) if named else table.find(options.isi_column)


def table_trials(table: Table, design: Design) -> tuple[list[Trial], str]:
    """The trials, and the unit in which the file gives their latencies."""
    check_limit(f"trials in {table.path}", len(table.rows), MAX_TRIALS)
    options = design.options
    column, times = label_column(table, options), isi_column(table, options)
    cues = table.column(options.cue_column) if options.cue_column else None
    labels = [table.cell(row, column) for row in table.rows]
    *earlier, last = (label.text.casefold() for label in labels)
    if last.rstrip(":") in SUMMARY_WORDS and last not in earlier:
        raise labels[-1].refuse(f"{labels[-1].text!r} looks like a summary; delete the row")

    latency, trials = _latency_reader(options), []
    for label in labels:
        cue = table.cell(label.row, cues) if cues else None
        if cue and cue.missing and not options.cue and not label.missing:
            raise cue.refuse("this trial has no cue; --where can leave such rows out")
        if cue and not design.cues.name(cue):
            continue
        isi, event = table.cell(label.row, times) if times else label, design.events.name(label)
        if not label.text and not isi.missing:
            raise label.refuse("it is empty but has a latency; write 'none' for an omission")
        ms = latency(isi) if event and times else math.nan
        trials.append(Trial(event, ms, isi, cue=cue and design.cues.name(cue)))
    unit = _unit(trials, times, options) if times else options.unit or "s"
    return _with_onsets(trials, table, options, unit), unit


def _latency_reader(options: TrialOptions) -> Callable[[Cell], float]:
    if rate := options.frame_rate:
        return lambda cell: 1000 * _frames(cell) / rate
    if not options.isi_codes:
        return lambda cell: cell.ms(options.unit or "ms")
    codes = {}
    for entry in (
        piece for text in entries("codes", options.isi_codes) for piece in text.split(",")
    ):
        code, equals, time = entry.rpartition("=")
        with located(f"--isi-codes {entry}"):
            if not equals:
                raise InputError("write each as CODE=TIME")
            value, unit = parse_quantity(time)
            if value < 0 or (not (unit or options.unit) and 0 < value < SHORTEST_PLAUSIBLE_MS):
                raise InputError("give a time of 0 or more with its unit, such as 400ms or 0.4s")
            codes[label_key(tidy(code))] = as_ms(value, unit or options.unit or "ms")

    def decode(cell: Cell) -> float:
        if (key := label_key(cell.text)) not in codes:
            raise cell.refuse(f"--isi-codes does not say what {cell.text!r} stands for")
        return codes[key]

    return decode


def _frames(cell: Cell) -> float:
    count, unit = cell.quantity()
    if unit or count < 0:
        raise cell.refuse(f"{cell.text!r} is not a count of frames")
    return float(count)


def _unit(trials: list[Trial], column: Column, options: TrialOptions) -> str:
    timed = [trial for trial in trials if trial.event]
    if options.frame_rate or options.isi_codes or not timed:
        return options.unit or "ms"
    unit = column.unit or options.unit or timed[0].cell.quantity()[1]
    for trial in timed if unit == "s" and not (column.unit or options.unit) else ():
        if not trial.cell.quantity()[1]:
            raise trial.cell.refuse("it has no unit, and others are in s; name one with --unit")
    if not unit and 0 < max(trial.isi_ms for trial in timed) < SHORTEST_PLAUSIBLE_MS:
        raise timed[0].cell.refuse(
            f"every latency is under {SHORTEST_PLAUSIBLE_MS}; say --unit s or --unit ms, or for "
            "codes or frames, --isi-codes or --frame-rate"
        )
    return unit or "ms"


def _with_onsets(
    trials: list[Trial], table: Table, options: TrialOptions, unit: str
) -> list[Trial]:
    """A row's onset is when its latency starts, or in a stream, when its stimulus does."""
    named = options.onset_column != TrialOptions.onset_column
    if not (column := table.column(options.onset_column) if named else table.find("onset")):
        return trials
    # With a duration beside it, this is BIDS, whose onsets are in seconds whatever else is.
    unit = column.unit or ("s" if table.find("duration") else unit)
    placed = []
    for trial in trials:
        onset = onset_cell(trial.cell, options).ms_or(math.nan, unit)
        at_once = options.stream or math.isnan(trial.isi_ms)
        length = duration_of(trial.cell, options, unit) if at_once else 0.0
        event_onset = (onset if at_once else onset + trial.isi_ms) if trial.event else math.nan
        placed.append(
            trial._replace(
                cue_onset_ms=onset, event_onset_ms=event_onset, cue_ms=length, event_ms=length
            )
        )
    return placed
