"""A participant's real sequence, from a table with a row a trial or from an events file."""

import math
from pathlib import Path

from meetcuda.errors import InputError, located
from meetcuda.limits import MAX_CUES, MAX_TRIALS, check_limit
from meetcuda.readers.design import Design, check_kind
from meetcuda.readers.doubts import note_doubts
from meetcuda.readers.events_file import cued_trials, onset_unit, stream_trials
from meetcuda.readers.filters import filtered
from meetcuda.readers.labels import OMISSION_WORDS as OMISSION_WORDS
from meetcuda.readers.options import TrialOptions
from meetcuda.readers.sequence import Trial as Trial
from meetcuda.readers.sequence import TrialSequence as TrialSequence
from meetcuda.readers.table import Table, read_table
from meetcuda.readers.trial_table import SHORTEST_PLAUSIBLE_MS as SHORTEST_PLAUSIBLE_MS
from meetcuda.readers.trial_table import SUMMARY_WORDS as SUMMARY_WORDS
from meetcuda.readers.trial_table import isi_column, table_trials
from meetcuda.task.schedule import MS_PER_UNIT

START = "(start)"
OMITTED = "(omission)"


def trial_headers(options: TrialOptions) -> list[list[str]]:
    """The columns that mark an events file, and a table of trials with or without latencies."""
    events_file = [options.onset_column, options.event_column or "trial_type"]
    table = [options.event_column or "event", options.isi_column]
    without_isi = [
        [options.event_column or name] for name in ("event", *["trial_type"] * options.stream)
    ]
    return [events_file] if options.is_events_file else [table, events_file, *without_isi]


def read_trials(path: Path, options: TrialOptions) -> TrialSequence:
    table = read_table(path, trial_headers(options), options.encoding, options.sheet)
    return sequence_from(table, options)


def sequence_from(table: Table, options: TrialOptions) -> TrialSequence:
    """One model's trials, from one table."""
    if options.by:
        raise InputError("--by is for regressors and fits; pick one group's rows with --where")
    table = filtered(table, options.where)
    check_kind(table, options)
    sequence = one_run(table, Design.of([table], options, table.path))
    check_sequence(sequence)
    note_doubts([sequence], [table], options)
    return sequence


def one_run(table: Table, design: Design) -> TrialSequence:
    options = design.options
    by_onsets = (
        options.stream and table.find(options.onset_column) and not isi_column(table, options)
    )
    if options.is_events_file or by_onsets:
        unit = onset_unit(table, options)
        trials = stream_trials(table, design) if options.stream else cued_trials(table, design)
    else:
        trials, unit = table_trials(table, design)
    longest = -1 if options.no_latency else (options.max_latency or math.inf) * MS_PER_UNIT[unit]
    trials = [t._replace(isi_ms=math.nan) if t.isi_ms > longest else t for t in trials]
    if options.transitions:
        previous = [START, *(trial.event or OMITTED for trial in trials)]
        trials = [trial._replace(cue=cue) for trial, cue in zip(trials, previous, strict=False)]
    return TrialSequence(table.path, trials, design.events.names, unit)


def check_sequence(sequence: TrialSequence, alone: bool = True) -> None:
    """One of several groups may well have nothing but omissions."""
    with located(sequence.path):
        check_limit("trials", len(sequence.trials), MAX_TRIALS)
        check_limit("cues", len({trial.cue for trial in sequence.trials}), MAX_CUES)
        if alone and not any(trial.event for trial in sequence.trials):
            raise InputError("no trial has an event")
