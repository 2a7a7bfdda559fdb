"""Trials from a table with a row for each."""

import math
from collections.abc import Iterator

import numpy as np

from meetcuda.errors import InputError, located, option
from meetcuda.lab.trials.clocks import Clock, least_gap, rows_clock
from meetcuda.lab.trials.columns import Cells
from meetcuda.lab.trials.design import Design
from meetcuda.lab.trials.filters import waits_across
from meetcuda.lab.trials.ledger import counted
from meetcuda.lab.trials.options import TrialOptions, entries
from meetcuda.lab.trials.order import counters, in_trial_order
from meetcuda.lab.trials.rows import REMOVED, RunTrials, SourceRows
from meetcuda.lab.trials.trial_table import labelled
from meetcuda.limits import MAX_TRIALS, check_limit
from meetcuda.storage.cells import tidy
from meetcuda.storage.notes import note
from meetcuda.storage.numbers import as_ms, parse_quantity
from meetcuda.storage.spellings import label_key

SUMMARY_WORDS = frozenset({"total", "sum", "mean", "average"})
# Bare latencies that are all under this were more likely typed in seconds than in ms.
SHORTEST_PLAUSIBLE_MS = 10


class TrialRows:
    """Arrays that are attributes have an entry for each of the table's rows."""

    def __init__(self, source: SourceRows, design: Design) -> None:
        self.source, self.design, self.options = source, design, source.options
        check_limit(f"trials in {source.table.path}", int(source.wanted.sum()), MAX_TRIALS)
        source.leave(np.flatnonzero(~source.wanted), REMOVED)
        self._refuse_summary(rows := np.flatnonzero(source.wanted))
        self.cues = np.full(len(source), None)
        rows = self._stimuli(rows) if source.options.stream else self._without_screens(rows)
        self.is_trial = np.isin(np.arange(len(source)), rows)
        came = rows[source.labels.is_in(design.events.marks, rows)]

        self.isi = np.full(len(source), math.nan)
        self.unit: str = self.options.unit or "s"
        self.clock: Clock | None
        if self.options.event_onset_column:
            self.clock = self._between_clocks(rows, came)
            return
        if cells := source.latencies:
            empty = source.labels.empty
            if cell := source.labels.first(rows[(empty & ~cells.missing)[rows]]):
                raise cell.refuse("it is empty but has a latency; write 'none' for an omission")
            self.isi[came] = _latencies(cells, came, self.options)
            self.unit = _unit(cells, came, self.isi[came], self.options)
        self.clock = rows_clock(source, rows, self.isi[rows], self.unit) if len(rows) else None

    def _refuse_summary(self, rows: np.ndarray) -> None:
        labels = self.source.labels
        cell = labels.first(rows[-1:])
        word = cell.text.casefold() if cell else ""
        if cell and word.rstrip(":") in SUMMARY_WORDS and labels.is_in([word], rows).sum() == 1:
            raise cell.refuse(f"{cell.text!r} looks like a summary; delete the row")

    def _stimuli(self, rows: np.ndarray) -> np.ndarray:
        """In a stream, a row is a trial only if its label is an event's or an omission's."""
        labels = self.source.labels
        is_stimulus = labels.is_in(self.design.outcomes, rows)
        others, blank = rows[~is_stimulus], rows[labels.missing[rows]]
        self.source.leave(others, np.where(labels.missing[others], "without a label", labelled("")))
        # A screen that came with every stimulus would be as common as they are.
        if 0 < len(blank) < is_stimulus.sum() / 2:
            note(
                f"{labels.at(blank[0]).place}: {counted(len(blank), 'row')} with no label, left "
                "out; in a stream, write 'omission' for an omission"
            )
        return rows[is_stimulus]

    def _with_cues(self, rows: np.ndarray) -> np.ndarray:
        if not (cells := self.source.get(self.options.cue_column)):
            return rows
        unexplained = cells.missing & ~self.source.labels.missing & (not self.options.cue)
        if cell := cells.first(rows[unexplained[rows]]):
            raise cell.refuse(f"this trial has no cue; {option('where')} can leave such rows out")
        self.cues[rows] = self.design.cues.named(cells, rows)
        others = rows[~cells.is_in(self.design.cues.marks, rows)]
        reasons = np.where(cells.missing[others], "without a cue", "with another cue")
        self.source.leave(others, reasons)
        return np.setdiff1d(rows, others)

    def _without_screens(self, rows: np.ndarray) -> np.ndarray:
        """A row with no event may be an omission, or a screen of instructions between trials."""
        source, labels, rows = self.source, self.source.labels, self._with_cues(rows)
        blank = labels.missing[rows] & (not self.options.cue_column)
        for cells in filter(None, (source.latencies, source.get(self.options.onset_column))):
            blank &= cells.missing[rows]
        if blank.all() or not blank.any():
            return rows
        trials, blank_rows = rows[~blank], rows[blank]
        complete = [cells for cells in counters(source) if not cells.missing[trials].any()]
        if complete:
            # A trial has a number of its own, where the end of a loop repeats the last one.
            repeated = [np.diff(cells.codes[rows], prepend=-1)[blank] == 0 for cells in complete]
            lacking = [cells.missing[blank_rows] for cells in complete]
            screens = blank_rows[np.any(lacking, axis=0) | np.all(repeated, axis=0)]
        else:
            screens = blank_rows if self._shows_screens(trials, blank_rows) else blank_rows[:0]
            if len(screens) or labels.empty[blank_rows].any():
                taken = "left out, as screens between" if len(screens) else "taken as omissions in"
                note(
                    f"{labels.at(blank_rows[0]).place}: {counted(len(blank_rows), 'row')} with no "
                    f"event, {taken} the trials; write 'none' for an omission, and use "
                    f"{option('where')} for what is no trial"
                )
        source.leave(screens, "holding no trial")
        return np.setdiff1d(rows, screens)

    def _shows_screens(self, trials: np.ndarray, blank: np.ndarray) -> bool:
        """Whether omissions have a word of their own, or blank rows a column of their own."""
        columns = (self.source[column].missing for column in self.source.table.columns)
        return bool(self.source.labels.is_in(self.design.omissions, trials).any()) or any(
            missing[trials].all() and not missing[blank].all() for missing in columns
        )

    def _between_clocks(self, rows: np.ndarray, came: np.ndarray) -> Clock:
        source, options = self.source, self.options
        starts, ends = source[options.onset_column], source[options.event_onset_column or ""]
        stated = starts.column.unit or ends.column.unit or options.unit
        clock = Clock(source, starts, stated or "ms", options.sample_rate)
        first, last = (
            cells.require(came, clock.onsets(came, cells), signed=True) for cells in (starts, ends)
        )
        self.isi[came] = isi = np.array([round(ms, 6) for ms in (last - first).tolist()])
        if cell := ends.first(came[isi < 0]):
            raise cell.refuse(f"this comes before {starts.column.heading!r}")
        if not (stated or clock.rate) and 0 < isi.max(initial=0) < SHORTEST_PLAUSIBLE_MS:
            raise ends.at(came[0]).refuse(_needs_unit())
        starts.require_numbers(rows[~starts.missing[rows]])
        self.unit = options.unit or "s" if clock.rate else clock.unit
        return clock

    def runs(self, rows: np.ndarray) -> Iterator[RunTrials]:
        """From one group's rows, the trials on each clock."""
        listed = self.source.labels.is_in(self.design.outcomes, rows)
        removed = rows[(listed | (self.options.events is None)) & ~self.source.wanted[rows]]
        if not len(rows := rows[self.is_trial[rows]]):
            return
        onsets = self.clock.onsets(rows) if self.clock else np.full(len(rows), math.nan)
        if self.clock and 0 < (lacking := np.isnan(onsets)).sum() < len(rows):
            note(
                f"{self.clock.cells.at(rows[lacking][0]).place}: {counted(lacking.sum(), 'trial')} "
                "without an onset; the formats bids and glm need them all"
            )
        clock, least = self.clock.cells if self.clock else None, least_gap(self.isi[rows])
        for places in in_trial_order(self.source, rows, clock, onsets, least):
            trials = self._trials(rows[places], onsets[places])
            if self.options.stream and len(removed) and (np.diff(places) > 0).all():
                trials["isi_ms"] = self._across(removed, trials)
            yield trials

    def _across(self, removed: np.ndarray, trials: RunTrials) -> np.ndarray:
        """A stream's latencies once the rows of some stimuli are `removed`."""
        rows = trials["row"]
        after_gap = np.diff(np.searchsorted(removed, rows), prepend=0) > 0
        kept = np.arange(len(rows)) + np.cumsum(after_gap)
        times = np.full((3, kept[-1] + 1), math.nan)
        times[:, kept] = trials["isi_ms"], trials["onset_ms"], trials["duration_ms"]
        return waits_across(kept, np.zeros(times.shape[1], bool), *times)

    def _trials(self, rows: np.ndarray, onsets: np.ndarray) -> RunTrials:
        """A row's onset is when its latency starts, or in a stream, when its stimulus does."""
        isi, came = self.isi[rows], self.source.labels.is_in(self.design.events.marks, rows)
        at_once = np.isnan(isi) | (self.options.stream and not self.options.event_onset_column)
        lengths = self.clock.lengths(rows) * at_once if self.clock else onsets
        event_onsets = np.where(came, np.where(at_once, onsets, onsets + isi), math.nan)
        return {
            "row": rows,
            "cue_row": rows,
            "cue": self.cues[rows],
            "event": self.design.events.named(self.source.labels, rows),
            "isi_ms": isi,
            "onset_ms": onsets,
            "duration_ms": lengths * 0 if self.options.duration_column == "none" else lengths,
            "event_onset_ms": event_onsets,
            "event_duration_ms": np.where(came, lengths, math.nan),
        }


def _latencies(cells: Cells, rows: np.ndarray, options: TrialOptions) -> np.ndarray:
    if rate := options.frame_rate:
        counts = cells.require_numbers(rows)
        has_unit = (cells.own_units(rows) != "") | bool(cells.column.unit)
        if cell := cells.first(rows[(counts < 0) | has_unit]):
            raise cell.refuse(f"{cell.text!r} is not a count of frames")
        return 1000 * counts / rate
    if not options.isi_codes:
        return cells.require(rows, cells.ms(rows, options.unit or "ms"))
    codes = _codes(options)
    ms = np.array([codes.get(label_key(text), math.nan) for text in cells.texts])[cells.codes[rows]]
    if cell := cells.first(rows[np.isnan(ms)]):
        raise cell.refuse(f"{option('isi_codes')} does not say what {cell.text!r} stands for")
    return ms


def _codes(options: TrialOptions) -> dict[str, float]:
    codes = {}
    for entry in ",".join(entries("codes", options.isi_codes)).split(","):
        code, equals, time = entry.rpartition("=")
        with located(option("isi_codes", entry)):
            if not equals:
                raise InputError("write each as CODE=TIME")
            value, unit = parse_quantity(time)
            if value < 0 or (not (unit or options.unit) and 0 < value < SHORTEST_PLAUSIBLE_MS):
                raise InputError("give a time of 0 or more with its unit, such as 400ms or 0.4s")
            codes[label_key(tidy(code))] = as_ms(value, unit or options.unit or "ms")
    return codes


def _unit(cells: Cells, rows: np.ndarray, ms: np.ndarray, options: TrialOptions) -> str:
    """The unit in which the file gives its latencies."""
    if options.frame_rate or options.isi_codes or not len(rows):
        return options.unit or "ms"
    if stated := cells.column.unit or options.unit:
        return stated
    own = cells.own_units(rows)
    if (own == "s").any() and (cell := cells.first(rows[own == ""])):
        raise cell.refuse(f"it has no unit, and others are in s; name one with {option('unit')}")
    if not own[0] and 0 < ms.max() < SHORTEST_PLAUSIBLE_MS:
        coded = f"for codes or frames, {option('isi_codes')} or {option('frame_rate')}"
        raise cells.at(rows[0]).refuse(f"{_needs_unit()}, or {coded}")
    return own[0] or "ms"


def _needs_unit() -> str:
    units = f"{option('unit', 's')} or {option('unit', 'ms')}"
    return f"every latency is under {SHORTEST_PLAUSIBLE_MS}; say {units}"
