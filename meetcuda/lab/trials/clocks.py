"""Decides the unit of a table's onsets and durations, and checks it against its other times."""

import math
from dataclasses import dataclass

import numpy as np

from meetcuda.errors import InputError, option
from meetcuda.lab.trials.columns import Cells
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.rows import SourceRows
from meetcuda.storage.notes import note

SHORTEST_TRIAL_MS, LONGEST_TRIAL_MS = 50, 100_000
PRESENTATION_COLUMNS, PRESENTATION_RATE = ("Event Type", "Code", "Time", "TTime"), 10_000
# Onsets this many times the recording's length are no slip in its sidecar.
BEYOND_THE_RECORDING = 10


@dataclass(frozen=True)
class Clock:
    """A column of onsets. It counts in `unit`, or at `rate` samples a second."""

    source: SourceRows
    cells: Cells
    unit: str
    rate: float | None = None

    def onsets(self, rows: np.ndarray, cells: Cells | None = None) -> np.ndarray:
        """In ms, and NaN where there is none. `cells` is another column on the same clock."""
        cells = cells or self.cells
        return 1000 * cells.numbers(rows) / self.rate if self.rate else cells.ms(rows, self.unit)

    def durations(self, rows: np.ndarray) -> np.ndarray:
        """With "none" for their column cues are instants, but events still last."""
        name = self.source.options.duration_column
        if not (cells := self.source.get("duration" if name == "none" else name)):
            return np.full(len(rows), math.nan)
        # BIDS may give samples beside its onsets, but its durations stay in seconds.
        beside = self.source.table.find("onset") not in (None, self.cells.column)
        fractions = cells.numbers(np.arange(len(cells.codes))) % 1 > 0
        if self.rate and (beside or cells.column.unit or fractions.any()):
            return cells.ms(rows, self.source.options.unit or "s")
        return self.onsets(rows, cells)

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        """Durations for the outputs alone, so one that cannot be read counts as an instant."""
        return np.fmax(self.durations(rows), 0.0)

    def usual_gap(self, rows: np.ndarray) -> float:
        """NaN if there is none. Neither the rows' order nor a restart changes it much."""
        onsets = self.onsets(rows)
        onsets = onsets[~np.isnan(onsets)]
        steps = np.diff(onsets)
        gaps = steps if np.mean(np.append(steps, 0) >= 0) > 0.75 else np.diff(np.sort(onsets))
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else math.nan


def least_gap(latencies: np.ndarray) -> float:
    """In ms. Onsets that are usually closer than this are not those of successive trials."""
    return max(SHORTEST_TRIAL_MS, float(np.median(np.nan_to_num(latencies))) / 2)


def _rate(source: SourceRows, cells: Cells) -> float | None:
    logged = cells.column.name == "Time" and all(map(source.table.find, PRESENTATION_COLUMNS))
    if logged and not (source.options.sample_rate or source.options.unit):
        source.findings.append("This is a Presentation log, so its times are tenths of a ms.")
        return PRESENTATION_RATE
    return source.options.sample_rate


def events_clock(source: SourceRows, starts: np.ndarray) -> Clock:
    """Of an events file. `starts` are the rows that start a trial."""
    cells, unit = source[source.options.onset_column], source.options.unit
    clock = Clock(source, cells, cells.column.unit or unit or "s", _rate(source, cells))
    _check(clock, starts)
    return clock


def rows_clock(
    source: SourceRows, rows: np.ndarray, latencies: np.ndarray, latency_unit: str
) -> Clock | None:
    """Of a table with a row a trial, whose onsets need not be in the unit of its latencies."""
    options = source.options
    named = options.onset_column != TrialOptions.onset_column or options.sample_rate
    if not (cells := source[options.onset_column] if named else source.get("onset")):
        return None
    given = rows[~cells.missing[rows]]
    if not named and (cell := cells.first(given[np.isnan(cells.numbers(given))])):
        note(f"{cell.place}: this is no time, so the onsets are not used")
        return None
    cells.require_numbers(given)
    # With a duration beside it this is BIDS, whose onsets are in seconds whatever else is.
    in_seconds = source.table.find("duration") and not (named and options.unit)
    unit = cells.column.unit or ("s" if in_seconds else latency_unit)
    clock = Clock(source, cells, unit, _rate(source, cells))
    other = Clock(source, cells, "ms" if unit == "s" else "s")
    least = least_gap(latencies)
    fits, other_fits = (least <= c.usual_gap(given) <= LONGEST_TRIAL_MS for c in (clock, other))
    if not clock.rate and not fits and other_fits:
        clock = other
        finding = (
            f"the onsets in {cells.column.heading!r} are read in {other.unit}, because in {unit} "
            "the trials would overlap or lie minutes apart"
        )
        source.findings.append(f"{finding[0].upper()}{finding[1:]}.")
        if other.unit == "ms" and options.unit != "ms":  # they may as well be samples
            note(f"{finding}; if they are samples, add {option('sample_rate')}")
    _check(clock, given)
    return clock


def _check(clock: Clock, starts: np.ndarray) -> None:
    source, column = clock.source, clock.cells.column
    if clock.rate or column.unit or not len(starts) or clock.cells.own_units(starts).any():
        return
    folder = source.source.folder if source.source.in_bids_folder else None
    facts = folder.recording_facts(source.source.run) if folder else {}
    length, rate = map(facts.get, ("RecordingDuration", "SamplingFrequency"))
    last = np.nanmax([0, *clock.onsets(starts)]) / 1000
    remedy = (
        f"name their unit with {option('unit')}, or for samples or ticks, their rate with "
        f"{option('sample_rate', rate)}"
    )
    if isinstance(length, int | float) and 0 < length * BEYOND_THE_RECORDING < last:
        problem = f"the onsets run to {last:g} s in a recording of {length:g} s"
        message = f"{source.table.path}: {problem}; {remedy}"
        if not source.options.unit:
            raise InputError(message)
        note(message)
    gap = clock.usual_gap(starts)
    if gap > LONGEST_TRIAL_MS or (gap < SHORTEST_TRIAL_MS / 5 and clock.unit == "ms"):
        note(
            f"read in {clock.unit}, the onsets in {column.heading!r} put trials {gap / 1000:g} s "
            f"apart; if that is wrong, {remedy}"
        )
