"""Warns of what was read without error, but looks wrong."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from meetcuda.limits import MAX_CUES
from meetcuda.parameters import Parameters
from meetcuda.readers.filters import column_names
from meetcuda.readers.options import TrialOptions
from meetcuda.readers.sequence import Trial, TrialSequence
from meetcuda.readers.table import Column, Table, column_key
from meetcuda.task.schedule import MS_PER_UNIT, Schedule

_PARTICIPANT = re.compile(
    r"(sub|subj|subject|participant|pp|person|animal|mouse|rat)(id|nr|no|num|number|code|name|idx)?|pid"
)
_CUE = re.compile(r"(?!.*(dur|time|frame|onset|offset|start|stop|rt$)).*cue.*")
OUTLYING = 5
"""A latency this many times the usual longest sets the time scale for all the others."""
FAST_TIMING_RATE = 1


def note_doubts(
    sequences: Sequence[TrialSequence], tables: Sequence[Table], options: TrialOptions
) -> None:
    trials = [trial for sequence in sequences for trial in sequence.trials]
    timed = [trial for sequence in sequences for trial in sequence.timed]
    doubts = [
        *_of_columns(sequences, tables[0], options),
        *_of_latencies(timed, options, sequences[0].unit),
    ]
    if (omitted := sum(not trial.event for trial in trials)) > len(trials) / 2:
        doubts.append(
            f"{omitted:,} of {len(trials):,} trials are omissions; if that is wrong, check "
            "--events and --where"
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=1)


def _of_columns(
    sequences: Sequence[TrialSequence], table: Table, options: TrialOptions
) -> Iterator[str]:
    def most_values(column: Column) -> int:
        """Within the trials of one model."""
        own = ([t for t in s.trials if t.cell.table.columns == table.columns] for s in sequences)
        return max(
            len(
                {
                    c.text
                    for t in trials
                    if not (c := table.cell(t.cue_row or t.cell.row, column)).missing
                }
            )
            for trials in own
        )

    has_cues = options.stream or any(len({t.cue for t in s.trials}) > 1 for s in sequences)
    names = [
        *column_names(options.by, table),
        options.event_column,
        options.isi_column,
        options.cue_column,
    ]
    used = [table.find(name) for name in names if name]
    for column in (column for column in table.columns if column not in used):
        key, heading = column_key(column.name), column.heading
        if _PARTICIPANT.fullmatch(key) and (count := most_values(column)) > 1:
            yield (
                f"the column {heading!r} has {count} values, and one model runs through them all; "
                f"for a model each, add --by {heading}"
            )
        elif not has_cues and _CUE.fullmatch(key) and 1 < most_values(column) <= MAX_CUES:
            flag = "--cue-name-column" if options.is_events_file else "--cue-column"
            yield (
                f"all trials count as one cue; if the column {heading!r} tells cues apart, add "
                f"{flag} {heading}"
            )


def _of_latencies(timed: Sequence[Trial], options: TrialOptions, unit: str) -> Iterator[str]:
    if not timed:
        hint = "" if options.no_latency else "; --isi-column names a column of them"
        yield (
            "there are no latencies, so only which event comes is modelled, with no timing "
            f"columns{hint}"
        )
        return
    latencies, heading = np.array([trial.isi_ms for trial in timed]), timed[0].cell.column.heading
    if not latencies.any():
        yield "every latency is 0; check the durations, or use --no-latency"
    elif "frame" in heading.casefold() and not (options.frame_rate or options.isi_codes):
        yield f"the column {heading!r} is read as times; if it counts frames, add --frame-rate"
    elif latencies.max() > OUTLYING * np.quantile(latencies, 0.9, method="lower") > 0:
        longest = timed[int(latencies.argmax())]
        yield (
            f"{longest.cell.place}: this latency, {longest.isi_ms / MS_PER_UNIT[unit]:g} {unit}, "
            "is far longer than "
            "most, and would compress all the others; if it is a break, set --max-latency"
        )


def note_jitter(schedules: Sequence[Schedule], p: Parameters) -> None:
    """A fast timing readout expects whichever latency came last."""
    if p.learning_rate_when <= FAST_TIMING_RATE:
        return
    for schedule in schedules:
        seen = defaultdict(list)
        for index, outcome in enumerate(schedule.sequence or ()):
            if outcome and outcome[1] is not None:
                seen[schedule.cue_sequence and schedule.cue_sequence[index], outcome[0]].append(
                    outcome[1]
                )
        # A change between blocks is no jitter, so it is the change from trial to trial that counts.
        changes = np.concatenate([[], *(np.abs(np.diff(latencies)) for latencies in seen.values())])
        if len(changes) and changes.mean() > p.event_ms / 4:
            warnings.warn(
                "the latencies vary from trial to trial, and at this learning_rate_when the model "
                "may predict their timing worse than by predicting nothing; use --preset steady",
                stacklevel=1,
            )
            return
