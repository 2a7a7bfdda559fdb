"""How to read a participant's trials. The command line imports this, so it stays light."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from meetcuda.arguments import listed, plain, real_number, switch
from meetcuda.errors import InputError, check_known, option, spelled

MAX_LISTED = 1000
_LISTS = ("cue", "events", "isi_codes", "where", "by", "keep")
_POSITIVE = ("frame_rate", "sample_rate", "max_latency", "time_scale")


@dataclass(frozen=True, kw_only=True)
class TrialOptions:
    """How to read a file of real trials.

    A label may be a pattern, such as `S 4?` or `*Cue*`, and stands for each label that it matches.
    `NAME=LABEL|LABEL` merges all that match under one name. In Python, a dict does the same.

    Args:
        cue: The cues' labels in an events file, which has a row for each stimulus.
        cue_column: The column of cues, in a table with a row for each trial.
        stream: There is no cue. Each stimulus is predicted from the end of the one before.
        transitions: In a stream, the previous stimulus also picks the readouts.
        events: The labels that are events, in channel order. By default all but the cue, sorted.
        event_column: The column of labels; by default trial_type in an events file, else event.
        cue_name_column: In an events file, a second column that says which cue it was.
        event_name_column: In an events file, a second column that says which event it was.
        isi_column: The column of latencies, in a table with a row for each trial.
        isi_codes: CODE=TIME for each code in that column, such as short=400ms,long=1.2s.
        frame_rate: That column counts frames, at this many a second.
        no_latency: Ignore any latencies, and model only which event comes.
        max_latency: Longer latencies, such as breaks in a stream, teach no timing. In the file's
            unit.
        onset_column: The column of onsets.
        event_onset_column: In a table with a row for each trial, when the event started. The
            latency is then that minus the onset.
        sample_rate: The onsets count samples or ticks, at this many a second.
        duration_column: The column of durations, in an events file.
        unit: Of bare numbers; by default s in an events file, and ms in a table of trials.
        time_scale: Model time over experiment time. By default the largest of 1, 0.5, 0.2, 0.1
            and so on that brings every latency within the model's range. Or log, a fixed
            logarithmic map that reaches 10 s.
        where: Keep only the trials with COLUMN=VALUE; also with !=, <, <=, > or >=. The model
            never sees the others.
        by: Columns, such as the participant's, whose groups of rows each get a fresh model.
        keep: Columns to carry into the output.
        task: The task to read from a BIDS folder.
        datatype: Its folder, such as eeg, func or beh, if the task has tables in several.
        sheet: The sheet to read from a workbook; by default the first with the right columns.
            With *, each such sheet is a run.
        encoding: Such as cp1251, for a file that is neither Unicode nor Windows-1252.

    Examples:
        >>> reading = meetcuda.TrialOptions(cue="cue", events=["tone", "flash"])
        >>> meetcuda.run("examples/simulated_events.tsv", reading=reading).channel.values.tolist()
        ['tone', 'flash']
    """

    cue: Sequence[str] | None = None
    cue_column: str | None = None
    stream: bool = False
    transitions: bool = False
    events: Sequence[str] | None = None
    event_column: str | None = None
    cue_name_column: str | None = None
    event_name_column: str | None = None
    isi_column: str = "isi"
    isi_codes: Sequence[str] | None = None
    frame_rate: float | None = None
    no_latency: bool = False
    max_latency: float | None = None
    onset_column: str = "onset"
    event_onset_column: str | None = None
    sample_rate: float | None = None
    duration_column: str = "duration"
    unit: Literal["ms", "s"] | None = None
    time_scale: float | Literal["log"] | None = None
    where: Sequence[str] | None = None
    by: Sequence[str] | None = None
    keep: Sequence[str] | None = None
    task: str | None = None
    datatype: str | None = None
    sheet: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, plain(getattr(self, field.name))
            if name in _LISTS and not isinstance(value, str | None):
                value = entries(name, value)
            elif isinstance(field.default, bool):
                value = switch(name, value)
            elif value is not None and name in _POSITIVE and (name, value) != ("time_scale", "log"):
                if real_number(spelled(name), value) <= 0:
                    raise InputError(f"{spelled(name)} is {value}; it must be above 0")
            elif not isinstance(value, str | None):
                value = str(value)
            object.__setattr__(self, name, value)
        if self.unit is not None:
            check_known("unit", self.unit, ("ms", "s"))
        if self.stream and (self.cue or self.cue_column):
            raise InputError(
                f"a stream has no cue; leave out either it or {option('stream', True)}"
            )
        if self.transitions and not self.stream:
            raise InputError(f"transitions are for a stream; add {option('stream', True)}")
        if self.isi_codes and self.frame_rate:
            raise InputError("latencies are either codes or frames, not both")
        by_stimulus, coded = self.is_events_file or self.stream, self.isi_codes or self.frame_rate
        if (self.cue_name_column or self.event_name_column) and not by_stimulus:
            remedy = f"add {option('cue')} or {option('stream', True)}"
            raise InputError(f"a second column of names is for an events file; {remedy}")
        if self.is_events_file and coded:
            raise InputError("in an events file the onsets give the latencies, not codes or frames")
        named = self.isi_column != TrialOptions.isi_column
        if self.event_onset_column and (self.is_events_file or coded or named):
            raise InputError(
                f"{option('event_onset_column')} gives the latencies of a table of trials, so it "
                f"goes with neither {option('cue')} alone nor a column of latencies"
            )

    @property
    def named_columns(self) -> list[str]:
        """Those that every file must have."""
        names = self.cue_column, self.cue_name_column, self.event_name_column
        return list(filter(None, (*names, self.event_onset_column)))

    @property
    def design(self) -> str:
        if self.stream:
            return "transitions" if self.transitions else "stream"
        return "events" if self.is_events_file else "rows"

    @property
    def is_events_file(self) -> bool:
        """Whether cues and events stand in rows of their own."""
        return bool(self.cue) and not self.cue_column


def entries(name: str, given: Any) -> tuple[str, ...]:
    """An option's values as text. A dict becomes NAME=VALUE|VALUE for each of its keys."""
    if isinstance(given, Mapping):
        return tuple(f"{key}={'|'.join(entries(name, values))}" for key, values in given.items())
    return () if given is None else tuple(map(str, listed(name, given, MAX_LISTED)))


def as_options(reading: TrialOptions | None, **changes: Any) -> TrialOptions:
    """`reading`, with any of its fields replaced."""
    if not isinstance(reading, TrialOptions | None):
        raise InputError(f"reading is {reading!r}, not a meetcuda.TrialOptions")
    for name in changes:
        check_known("option", name, [field.name for field in fields(TrialOptions)])
    return replace(reading or TrialOptions(), **changes)


def reaction_range(given: Any) -> tuple[float, float]:
    name = spelled("rt_range")
    bounds = [real_number(f"a bound of {name}", bound) for bound in listed("bounds", given, 2)]
    if len(bounds) != 2 or not 0 <= bounds[0] < bounds[1]:
        raise InputError(f"{name} takes a least and a greatest time")
    return bounds[0], bounds[1]
