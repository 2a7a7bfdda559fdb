"""Trials from a file with a row for each stimulus: cues and their events, or a plain stream."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from meetcuda.errors import option
from meetcuda.lab.trials.clocks import Clock, events_clock
from meetcuda.lab.trials.design import Design
from meetcuda.lab.trials.ledger import counted
from meetcuda.lab.trials.order import on_each_clock
from meetcuda.lab.trials.rows import REMOVED, RunTrials, SourceRows
from meetcuda.lab.trials.trial_table import labelled
from meetcuda.storage.notes import note

MAX_REPEATS = 4
"""A trial keeps the times of this many rows with one other label."""


class EventsFile:
    """Arrays that are attributes have an entry for each of the table's rows.

    Args:
        others: Of the labels that are neither cue nor event, those whose times the trials keep.
    """

    def __init__(self, source: SourceRows, design: Design, others: Mapping[str, str]) -> None:
        self.source, self.design, self.options = source, design, source.options
        labels = self.labels = source.labels
        self.is_event = labels.is_in({*design.events.marks, *design.removed})
        self.is_omission = labels.is_in(design.omissions)
        stimuli = (self.is_event | self.is_omission) & source.wanted
        self.starts = stimuli if self.options.stream else labels.is_in(design.cues.marks)
        self.clock: Clock = events_clock(source, np.flatnonzero(self.starts))
        self.unit = self.clock.unit
        self.onsets = self.clock.onsets(np.arange(len(source)))
        self.is_other = ~(self.starts | self.is_event | self.is_omission)
        names = [others.get(key, "") for key in labels.keys]
        self.others = np.where(self.is_other, np.array(names, object)[labels.codes], "")

    def runs(self, rows: np.ndarray) -> Iterator[RunTrials]:
        """From one group's rows, the trials on each clock."""
        source = self.source
        other = rows[self.is_other[rows]]
        source.leave(other, np.array([labelled(name) for name in self.others[other]], object))
        source.leave(other[self.labels.missing[other]], "without a label")
        source.leave(other[~source.allowed[other]], REMOVED)
        for own in on_each_clock(source, rows, self.onsets, self.starts):
            yield self._stream(own) if self.options.stream else self._cued(own)

    def _in_order(self, rows: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """Of equal onsets a cue's comes first. Rows that are not `needed` may lack theirs."""
        self.clock.cells.require(rows[needed[rows]], self.onsets[rows[needed[rows]]], signed=True)
        self.source.leave(rows[np.isnan(self.onsets[rows])], REMOVED)
        rows = rows[~np.isnan(self.onsets[rows])]
        return rows[np.lexsort((~self.starts[rows], self.onsets[rows]))]

    def _refuse_ties(self, rows: np.ndarray, what: str) -> None:
        if cell := self.clock.cells.first(rows[1:][np.diff(self.onsets[rows]) == 0]):
            remedy = f"give each run a file, or use {option('by')}"
            raise cell.refuse(f"two {what} have this onset; {remedy}")

    def _latencies(self, rows: np.ndarray, waits_from: np.ndarray) -> np.ndarray:
        # Python's rounding, unlike NumPy's, gives the float nearest to the decimal.
        isi = np.array([round(ms, 6) for ms in (self.onsets[rows] - waits_from).tolist()])
        if len(early := rows[isi < 0]) and not self.options.no_latency:
            raise self.clock.cells.at(early[0]).refuse(
                f"{self.labels.at(early[0]).text!r} starts before its cue has ended; to count from "
                f"the cue's onset, use {option('duration_column', 'none')}"
            )
        return isi

    def _cue_durations(self, rows: np.ndarray) -> np.ndarray:
        """If no cue has one, cues are instants. If only some lack one, that is refused."""
        name = self.options.duration_column
        optional = name == "none" or self.options.stream
        cells = self.source.get(name) if optional else self.source[name]
        if name == "none" or not cells or cells.missing[rows].all():
            return np.zeros(len(rows))
        if cell := cells.first(rows[cells.missing[rows]]):
            raise cell.refuse("this cue has no duration and others do, so its end is unknown")
        return cells.require(rows, self.clock.durations(rows))

    def _cued(self, rows: np.ndarray) -> RunTrials:
        source, labels = self.source, self.labels
        source.leave(rows[self.is_omission[rows]], "marking an omission")
        stimuli = self._in_order(rows[(self.starts | self.is_event)[rows]], source.wanted)
        trial_of = np.cumsum(self.starts[stimuli]) - 1
        cues, is_event = stimuli[self.starts[stimuli]], self.is_event[stimuli]
        early = stimuli[trial_of < 0]
        source.leave(early, np.where(source.wanted[early], "before the first cue", REMOVED))
        if cell := labels.first(early[source.wanted[early]]):
            note(f"{cell.place}: left out, as it comes before the first cue")
        events, trial_of = stimuli[is_event & (trial_of >= 0)], trial_of[is_event & (trial_of >= 0)]

        # A trial's event is the first that `where` allows. Without any, the trial goes too.
        by_preference = np.lexsort((~source.allowed[events], trial_of))
        trials, firsts = np.unique(trial_of[by_preference], return_index=True)
        last = cues.copy()
        last[trials] = events[by_preference[firsts]]
        kept = source.allowed[cues] & source.allowed[last]
        kept &= (source.passes[:, cues] | source.passes[:, last]).all(axis=0)
        staying = kept[trial_of] & source.allowed[events]
        source.leave(np.r_[cues[~kept], events[~staying]], REMOVED)
        extra = staying & (last[trial_of] != events)
        self._leave_strays(events[extra], last[trial_of[extra]])
        others = {name: v[kept] for name, v in self._other_rows(rows, cues, last).items()}

        self._note_emptied(rows, cues, kept & (last == cues))
        cues, last = cues[kept], last[kept]
        self._refuse_ties(cues, "cues")
        came, lengths = last != cues, self._cue_durations(cues)
        isi = np.full(len(cues), math.nan)
        isi[came] = self._latencies(last[came], (self.onsets[cues] + lengths)[came])
        return others | self._trials(cues, last, isi, lengths)

    def _note_emptied(self, rows: np.ndarray, cues: np.ndarray, omitted: np.ndarray) -> None:
        """A removed label that comes only where no event does may have been that trial's event."""
        rows = rows[(self.is_other & ~self.source.allowed & ~self.labels.missing)[rows]]
        trial = np.searchsorted(self.onsets[cues], self.onsets[rows], "right") - 1
        codes, alone = self.labels.codes[rows], np.append(omitted, False)[trial]
        cell = self.labels.first(rows[~np.isin(codes, codes[~alone])])
        if cell and self.options.events is None:
            note(
                f"{cell.place}: without {cell.text!r}, which {option('where')} removes, its trials "
                f"are omissions; to drop them instead, list it in {option('events')}"
            )

    def _trials(
        self, starts: np.ndarray, last: np.ndarray, isi: np.ndarray, lengths: np.ndarray
    ) -> RunTrials:
        """`last` is each trial's event, if it has one."""
        came = self.is_event[last]
        return {
            "row": last,
            "cue_row": starts,
            "cue": self.design.cues.named(self.labels, starts),
            "event": self.design.events.named(self.labels, last),
            "isi_ms": np.where(came, isi, math.nan),
            "onset_ms": self.onsets[starts],
            "duration_ms": lengths,
            "event_onset_ms": np.where(came, self.onsets[last], math.nan),
            "event_duration_ms": np.where(came, self.clock.lengths(last), math.nan),
        }

    def _leave_strays(self, strays: np.ndarray, earlier: np.ndarray) -> None:
        self.source.leave(strays, "following another event with no cue between")
        if not (cell := self.labels.first(strays)):
            return
        if self.options.events is None:
            raise cell.refuse(
                f"{cell.text!r} follows {self.labels.at(earlier[0]).text!r} with no cue between; "
                f"pick the events with {option('events')}"
            )
        note(
            f"{cell.place}: {cell.text!r} follows another event with no cue between, so it "
            f"belongs to no trial; {len(strays)} such left out"
        )

    def _stream(self, rows: np.ndarray) -> RunTrials:
        """Each stimulus is a trial. The first has nothing before it, and so no latency."""
        self.source.leave(rows[~(self.starts | self.is_other)[rows]], REMOVED)
        stimuli = self._in_order(rows[self.starts[rows]], self.starts)
        self._refuse_ties(stimuli, "stimuli")
        came, onsets, lengths = self.is_event[stimuli], self.onsets[stimuli], np.zeros(len(stimuli))
        lengths[came] = self._cue_durations(stimuli[came])
        isi = self._latencies(stimuli, np.append(math.nan, onsets + lengths)[:-1])
        isi[self._after_unlabelled(rows, onsets)] = math.nan
        others = self._other_rows(rows, stimuli, stimuli)
        return others | self._trials(stimuli, stimuli, isi, lengths)

    def _after_unlabelled(self, rows: np.ndarray, onsets: np.ndarray) -> np.ndarray:
        """The trials that follow a row with no label, where a stimulus was due."""
        rows = rows[
            self.labels.missing[rows] & self.source.wanted[rows] & ~np.isnan(self.onsets[rows])
        ]
        after = np.searchsorted(onsets, self.onsets[rows])
        inside = (after > 0) & (after < len(onsets))
        if not inside.any():
            return after[:0]
        rows, after, usual = rows[inside], after[inside], np.median(np.diff(onsets))
        since, until = self.onsets[rows] - onsets[after - 1], onsets[after] - self.onsets[rows]
        due = (since > 0.6 * usual) & (until > 0.6 * usual) & (since + until > 1.5 * usual)
        due &= np.minimum(since, until) < 2 * usual
        if due.any():
            note(
                f"{self.labels.at(rows[due][0]).place}: {counted(due.sum(), 'row')} with no label "
                "stood where a stimulus was due; they were left out, and the next stimulus has no "
                f"latency. If another column names them, give it as {option('event_column')}"
            )
        return after[due]

    def _other_rows(self, rows: np.ndarray, starts: np.ndarray, events: np.ndarray) -> RunTrials:
        """When each other label came in each trial, so that any can serve as the response."""
        rows = rows[(self.others[rows] != "") & self.source.allowed[rows]]
        rows = rows[~np.isnan(self.onsets[rows])]
        columns = {}
        for name in dict.fromkeys(self.others[rows]):
            own = rows[self.others[rows] == name]
            times, lengths = self.onsets[own], self.clock.lengths(own)
            trial = np.searchsorted(self.onsets[starts], times, "right") - 1
            # Some files give a response a row that starts with its stimulus, and ends with it.
            if lengths.any() and np.isin(times, self.onsets[np.r_[starts, events]]).all():
                times = np.where(lengths > 0, times + lengths, math.nan)
            order = np.lexsort((times, trial))
            times, trial = times[order], trial[order]
            repeat = np.arange(len(trial)) - np.searchsorted(trial, trial)
            for number in np.unique(repeat[(trial >= 0) & (repeat < MAX_REPEATS)]):
                chosen = (trial >= 0) & (repeat == number)
                column = np.full(len(starts), math.nan)
                columns[f"{name}_at{number + 1 if number else ''}_ms"] = column
                column[trial[chosen]] = times[chosen]
        return columns
