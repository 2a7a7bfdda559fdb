"""The one table of trials, which is all that regressors, fits and writers read."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.errors import InputError
from meetcuda.lab.trials.ledger import Ledger, counted
from meetcuda.storage.cells import columns_named, parse_heading
from meetcuda.storage.formats import TRIALS
from meetcuda.task.schedule import MS_PER_UNIT

START, OMITTED = "(start)", "(omission)"
PREFIX = "source_"
RUN = ("group", "participant", "session", "run")
"""A new run begins where any of these columns changes."""
DESIGNS = ("events", "rows", "stream", "transitions")
COLUMNS = {
    "participant": "Whose trial it is, as the files name them.",
    "session": "Its session, as the files name it.",
    "run": "Its run. The trials of one run share a clock.",
    "group": "The trials of one group go through one fresh model.",
    "trial": "Its place in its group's order, from 1.",
    "file": "The file that it came from.",
    "row": "Its event's row in that file, or for an omission, its cue's.",
    "cue": "The cue that was shown, or with transitions, the previous stimulus.",
    "event": "The event that came; n/a for an omission.",
    "isi_ms": "The event's latency from cue offset; n/a if there is none.",
    "onset_ms": "When the cue started, or in a stream, the stimulus.",
    "duration_ms": "How long that lasted.",
    "event_onset_ms": "When the event started.",
    "event_duration_ms": "How long the event lasted; 0 if unknown.",
}
RESPONSE_COLUMNS = {
    "response": "The label of the row that answered this trial.",
    "rt_ms": "That row's time from the event, or if so asked, from the cue.",
}
TIME_SCALE, BIDS_PATH = "model_time_scale", "bids_path"
# These let the table stand alone once pandas or R has dropped its attrs.
LAST_COLUMNS = {
    "channel": "The place of the event's readout, from 1.",
    "unit": "The unit of time for regressors.",
    "design": f"How the files were laid out: {', '.join(DESIGNS)}.",
    TIME_SCALE: "The time scale that was asked for.",
    BIDS_PATH: "Where the run's events file would stand, if it were not inherited.",
}
OWN_COLUMNS = COLUMNS | RESPONSE_COLUMNS | LAST_COLUMNS
TIMES = [name for name in COLUMNS if name.endswith("_ms")]
OTHER_COLUMN = re.compile(r"(.+)_at[2-9]?_ms")


def other_label(column: str) -> str | None:
    found = OTHER_COLUMN.fullmatch(column)
    return found[1] if found and not column.startswith(PREFIX) else None


def labelled(label: str) -> str:
    """The ledger's reason for such rows."""
    return f"labelled {label!r}" if label else "with other labels"


def users_column(heading: str) -> str:
    """One of the user's columns must not hide one of ours."""
    taken = heading in OWN_COLUMNS or heading.startswith(PREFIX) or OTHER_COLUMN.fullmatch(heading)
    return PREFIX + heading if taken else heading


@dataclass(frozen=True)
class About:
    """What holds for the whole table.

    Attributes:
        by, keep: For each name as the user gave it, its column here.
        bids: Whether it came from a BIDS folder.
        units: Of the user's columns whose cells had one.
        left_out: Why each participant of a BIDS folder who was left out could not be read.
    """

    source: str
    events: list[str]
    unit: str
    design: str
    by: dict[str, str] = field(default_factory=dict)
    keep: dict[str, str] = field(default_factory=dict)
    time_scale: float | str | None = None
    bids: bool = False
    units: dict[str, str] = field(default_factory=dict)
    latency_column: str = "isi_ms"
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def stream(self) -> bool:
        return self.design in ("stream", "transitions")


@dataclass(frozen=True, eq=False)
class TrialTable:
    """`frame` is in the order of learning, and has no attrs, which pandas would keep copying."""

    frame: pd.DataFrame
    about: About
    ledger: Ledger
    _arrays: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def build(cls, columns: Mapping[str, np.ndarray], about: About, ledger: Ledger) -> "TrialTable":
        """From arrays in the order of learning. It fills in the columns that follow from others."""
        group, channels = columns["group"], {name: n + 1.0 for n, name in enumerate(about.events)}
        settings = {"unit": about.unit, "design": about.design, TIME_SCALE: about.time_scale}
        values = {name: own for name, own in columns.items() if name not in settings}
        values |= {name: np.full(len(group), v, object) for name, v in settings.items() if v}
        values["trial"] = np.arange(len(group)) - np.searchsorted(group, group) + 1
        values["channel"] = np.array([channels.get(event, math.nan) for event in values["event"]])
        if about.design == "transitions":
            previous = np.roll(np.where(pd.isna(values["event"]), OMITTED, values["event"]), 1)
            values["cue"] = np.where(_changes(values[name] for name in RUN), START, previous)
        names = [*COLUMNS, *RESPONSE_COLUMNS, *(n for n in values if n not in OWN_COLUMNS)]
        frame = {
            name: as_series(values[name]) for name in (*names, *LAST_COLUMNS) if name in values
        }
        return cls(pd.DataFrame(frame), about, ledger)

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, column: str) -> np.ndarray:
        """Numbers, or objects with None for what is missing."""
        if column not in self._arrays:
            values = self.frame[column]
            numeric = pd.api.types.is_numeric_dtype(values)
            array = values.to_numpy() if numeric else values.to_numpy(object, na_value=None)
            self._arrays[column] = array
        return self._arrays[column]

    def starts(self, *columns: str) -> np.ndarray:
        """True for each trial on which one of these columns changes."""
        return _changes(self[name] for name in columns)

    def _spans(self, *columns: str) -> list[slice]:
        firsts = np.flatnonzero(self.starts(*columns)).tolist()
        return [slice(*ends) for ends in pairwise([*firsts, len(self)])]

    @cached_property
    def groups(self) -> list[slice]:
        return self._spans("group")

    @cached_property
    def runs(self) -> list[slice]:
        return self._spans(*RUN)

    @cached_property
    def came(self) -> np.ndarray:
        return self.frame["event"].notna().to_numpy()

    @cached_property
    def timed(self) -> np.ndarray:
        return ~np.isnan(self["isi_ms"])

    @property
    def users_columns(self) -> list[str]:
        return [c for c in self.frame if c not in OWN_COLUMNS and not other_label(c)]

    @cached_property
    def other_labels(self) -> dict[str, list[str]]:
        """Each label that is neither cue nor event, and the columns of its times."""
        columns: dict[str, list[str]] = {}
        for column in self.frame:
            if label := other_label(column):
                columns.setdefault(label, []).append(column)
        return columns

    def find(self, name: str) -> str | None:
        """The column that a name means. The user's columns come before ours."""
        everything = list(self.frame)
        for columns, prefix in ((self.users_columns, PREFIX), (everything, "")):
            headings = (parse_heading(n, c.removeprefix(prefix)) for n, c in enumerate(columns))
            if len(found := columns_named(headings, name)) > 1:
                raise InputError(f"{self.about.source} has {len(found)} columns named {name!r}")
            if found:
                return columns[found[0].position]
        return None

    def column(self, name: str) -> str:
        if column := self.find(name):
            return column
        headings = ", ".join(column.removeprefix(PREFIX) for column in self.users_columns)
        raise InputError(f"{self.about.source} has no column {name!r}; it has {headings}")

    def unit_of(self, column: str) -> str:
        return self.about.units.get(column) or parse_heading(0, column).unit

    def place(self, trial: int, column: str | None = None) -> str:
        heading = (column or self.about.latency_column).removeprefix(PREFIX)
        return f"{self['file'][trial]}, row {self['row'][trial]}, column {heading!r}"

    def to_frame(self) -> pd.DataFrame:
        frame = self.frame.copy()
        texts = [c for c in self.users_columns if self[c].dtype == object]
        about = TRIALS.stamp() | asdict(self.about) | {"trials": len(self), "text": texts}
        about["unseen"] = sorted(set(self.about.events) - set(self["event"]))
        del about["time_scale"]  # it has a column
        frame.attrs = {"meetcuda": about, "ledger": self.ledger.to_json()}
        return frame

    def described(self) -> dict[str, Any]:
        """The sidecar's entry for each column."""
        meanings = dict.fromkeys(self.users_columns, "From the experiment's own files.")
        for label, columns in self.other_labels.items():
            meanings |= dict.fromkeys(columns, f"When a row labelled {label} came in this trial.")
        return {column: {"Description": (meanings | OWN_COLUMNS)[column]} for column in self.frame}

    def summary(self) -> list[str]:
        """What was understood, for the user to check."""
        frame, about = self.frame, self.about
        counts, cues = frame["event"].value_counts(), frame["cue"].value_counts().sort_index()
        outcomes = ", ".join(f"{counts.get(event, 0)} {event}" for event in about.events)
        grouped = f" by {' and '.join(about.by)}" if about.by else ""
        listing = ", ".join(f"{cue} ({count})" for cue, count in cues.items())
        only = "No cue: each stimulus follows the one before." if about.stream else "1 cue."
        latencies = self["isi_ms"][self.timed] / MS_PER_UNIT[about.unit]
        return [
            f"{len(self)} trials: {outcomes}, {(~self.came).sum()} omitted.",
            f"{counted(len(self.groups), 'group')}{grouped}, with "
            f"{counted(len(self.runs), 'run')} in all.",
            f"{counted(len(cues), 'cue')}: {listing}." if len(cues) else only,
            f"Latencies run from {latencies.min():g} to {latencies.max():g} {about.unit}."
            if len(latencies)
            else "No latencies.",
        ]


def _changes(columns: Iterable[np.ndarray]) -> np.ndarray:
    return np.append(True, np.diff([pd.factorize(values)[0] for values in columns]).any(axis=0))


def as_series(values: np.ndarray) -> pd.Series:
    return pd.Series(values.tolist() if values.dtype == object else values)


def narrowed(numbers: np.ndarray) -> np.ndarray:
    """Integers, if that is what all of them are."""
    whole = (np.abs(numbers) < 1e15).all() and (numbers == np.round(numbers)).all()
    return numbers.astype(np.int64) if whole else numbers
