"""How to read a participant's trials. The command line imports this, so it stays light."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from meetcuda.arguments import listed, plain, real_number
from meetcuda.errors import InputError, check_known


@dataclass(frozen=True, kw_only=True)
class TrialOptions:
    """How to read a file of real trials.

    Args:
        cue: The cue's label in a BIDS events file.
        events: The labels that are events, in channel order. By default all but the cue, sorted.
        event_column: The column of labels; by default trial_type with a cue, and event without.
        isi_column: The column of latencies, in a table with a row a trial.
        onset_column: The column of onsets, in an events file.
        duration_column: The column of durations, in an events file.
        unit: Of bare numbers; by default s in an events file, and ms in a table of trials.
        time_scale: Model time over experiment time. By default the largest of 1, 0.5, 0.2, 0.1
            and so on that brings every latency within the model's range.
        encoding: Such as cp1251, for a file that is neither Unicode nor Windows-1252.
    """

    cue: str | None = None
    events: Sequence[str] | None = None
    event_column: str | None = None
    isi_column: str = "isi"
    onset_column: str = "onset"
    duration_column: str = "duration"
    unit: Literal["ms", "s"] | None = None
    time_scale: float | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, plain(getattr(self, field.name)))
        if self.events is not None:
            object.__setattr__(self, "events", tuple(map(str, listed("events", self.events, 1000))))
        if self.time_scale is not None:
            real_number("time_scale", self.time_scale)


def as_options(reading: TrialOptions | None, **changes: Any) -> TrialOptions:
    """`reading`, with any of its fields replaced."""
    if not isinstance(reading, TrialOptions | None):
        raise InputError(f"reading is {reading!r}, not a meetcuda.TrialOptions")
    for name in changes:
        check_known("option", name, [field.name for field in fields(TrialOptions)])
    return replace(reading or TrialOptions(), **changes)
