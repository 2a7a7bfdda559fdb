"""Trials from a file with a row for each stimulus: cues and their events, or a plain stream."""

import math
import warnings
from collections.abc import Sequence

from meetcuda.readers.design import Design, label_column
from meetcuda.readers.labels import OMISSION_WORDS, label_key
from meetcuda.readers.options import TrialOptions
from meetcuda.readers.sequence import Trial
from meetcuda.readers.table import Cell, Table


def onset_unit(table: Table, options: TrialOptions) -> str:
    return table.column(options.onset_column).unit or options.unit or "s"


def onset_cell(label: Cell, options: TrialOptions) -> Cell:
    return label.table.cell(label.row, label.table.column(options.onset_column))


def cued_trials(table: Table, design: Design) -> list[Trial]:
    options, unit = design.options, onset_unit(table, design.options)
    column = label_column(table, options)
    labels = [table.cell(row, column) for row in table.rows]
    cues = [label for label in labels if label_key(label.text) in design.cues.marks]
    events = [label for label in labels if label_key(label.text) in design.events.marks]
    durations = _durations(table, options, cues, unit)

    trials: list[Trial] = []
    strays = []
    for onset, label in _in_order([*cues, *events], options, unit):
        cell = onset_cell(label, options)
        if label.row.number in durations:
            if trials and trials[-1].cue_onset_ms == onset:
                raise cell.refuse("two cues have this onset; give each run a file, or use --by")
            cue, length = design.cues.name(label), durations[label.row.number]
            trials.append(
                Trial(None, math.nan, cell, onset, cue=cue, cue_ms=length, cue_row=label.row)
            )
        elif not trials:
            warnings.warn(
                f"{label.place}: left out, as it comes before the first cue", stacklevel=1
            )
        elif trials[-1].event and options.events is None:
            raise label.refuse(
                f"{label.text!r} follows {trials[-1].event!r} with no cue between; pick the "
                "events with --events"
            )
        elif trials[-1].event:
            strays.append(label)
        elif (
            isi := round(onset - (trials[-1].cue_onset_ms + trials[-1].cue_ms), 6)
        ) < 0 and not options.no_latency:
            raise cell.refuse(_too_early(label))
        else:
            trials[-1] = trials[-1]._replace(
                event=design.events.name(label),
                isi_ms=isi,
                cell=cell,
                event_onset_ms=onset,
                event_ms=duration_of(label, options, unit),
            )
    if strays:
        warnings.warn(
            f"{strays[0].place}: {strays[0].text!r} follows another event with no cue between, so "
            f"it belongs to no trial; {len(strays)} such left out",
            stacklevel=1,
        )
    return trials


def stream_trials(table: Table, design: Design) -> list[Trial]:
    """Each stimulus is a trial. The first has nothing before it, and so no latency."""
    options, unit = design.options, onset_unit(table, design.options)
    column, wanted = (
        label_column(table, options),
        design.events.marks.keys() | OMISSION_WORDS - {"-"},
    )
    labels = [
        cell for row in table.rows if label_key((cell := table.cell(row, column)).text) in wanted
    ]
    stimuli = [label for label in labels if label_key(label.text) in design.events.marks]
    durations = (
        _durations(table, options, stimuli, unit) if table.find(options.duration_column) else {}
    )

    trials: list[Trial] = []
    last_end = math.nan
    for onset, label in _in_order(labels, options, unit):
        cell, event = onset_cell(label, options), design.events.name(label)
        if trials and trials[-1].cue_onset_ms == onset:
            raise cell.refuse("two stimuli have this onset; give each run a file, or use --by")
        if (isi := round(onset - last_end, 6)) < 0 and not options.no_latency:
            raise cell.refuse(_too_early(label))
        length = durations.get(label.row.number, 0.0)
        event_onset = onset if event else math.nan
        trials.append(
            Trial(event, isi if event else math.nan, cell, onset, event_onset, None, length, length)
        )
        last_end = onset + length
    return trials


def duration_of(label: Cell, options: TrialOptions, unit: str) -> float:
    """For the outputs alone, so one that cannot be read counts as an instant."""
    column = label.table.find(options.duration_column)
    return 0.0 if column is None else max(0.0, label.table.cell(label.row, column).ms_or(0.0, unit))


def _too_early(label: Cell) -> str:
    return (
        f"{label.text!r} starts before its cue has ended; if the durations are not the cues', use "
        "--duration-column none"
    )


def _in_order(labels: Sequence[Cell], options: TrialOptions, unit: str) -> list[tuple[float, Cell]]:
    timed = [(onset_cell(label, options).ms(unit, signed=True), label) for label in labels]
    return sorted(timed, key=lambda entry: entry[0])


def _durations(
    table: Table, options: TrialOptions, cues: list[Cell], unit: str
) -> dict[int, float]:
    """By row. If no cue has one, cues are instants. If only some lack one, that is refused."""
    instants = dict.fromkeys((cue.row.number for cue in cues), 0.0)
    if options.duration_column == "none" and not table.find("none"):
        return instants
    column = table.column(options.duration_column)
    cells = [table.cell(cue.row, column) for cue in cues]
    if all(cell.missing for cell in cells):
        return instants
    for cell in cells:
        if cell.missing:
            raise cell.refuse("this cue has no duration and others do, so its end is unknown")
    return {cell.row.number: cell.ms(unit) for cell in cells}
