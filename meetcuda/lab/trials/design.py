"""What the labels of an experiment's files mean: which are cues, and which are events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meetcuda.errors import InputError, located, option
from meetcuda.lab.trials.columns import Cells, only
from meetcuda.lab.trials.labels import OMISSION_WORDS, Labels
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.rows import SourceRows
from meetcuda.limits import MAX_EVENTS
from meetcuda.storage.notes import note
from meetcuda.storage.spellings import Names
from meetcuda.task.blocks import check_event_name

Mask = Callable[[SourceRows], np.ndarray]


def check_kind(source: SourceRows) -> None:
    """Refuse what looks like an events file if nothing says how to read it. Find its columns."""
    options, table, labels = source.options, source.table, source.labels
    for name in options.named_columns:
        table.column(name)
    told = options.cue or options.cue_column or options.stream or options.no_latency
    timed = source.latencies or options.event_onset_column
    if not (told or timed) and table.find(options.onset_column):
        shown = Labels([(labels, source.wanted)], table.path)
        raise InputError(
            f"{table.path} is an events file; give the cue's label with {option('cue')}: {shown}. "
            f"Without a cue, use {option('stream', True)}; if each row is a trial, "
            f"{option('cue_column')}, {option('isi_column')} or {option('no_latency', True)}"
        )


@dataclass(frozen=True)
class Role:
    """The cues or the events: the labels that mark their rows, and the names in a second column."""

    marks: Names
    name_column: str | None = None
    second: Names | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.marks if self.second is None else self.second).values()))

    def named(self, labels: Cells, rows: np.ndarray) -> np.ndarray:
        """None for a row that is not one of them."""
        names = labels.looked_up(self.marks, rows)
        if self.name_column is None or self.second is None:
            return names
        cells, marked = labels.parsed[self.name_column], labels.is_in(self.marks, rows)
        if cell := cells.first(rows[marked & cells.missing[rows]]):
            raise cell.refuse(f"this stimulus has no name; {option('where')} can leave it out")
        return only(cells.looked_up(self.second, rows), marked)


@dataclass(frozen=True)
class Design:
    """It is read from all files together, so that every participant gets the same channels.

    Attributes:
        omissions: The keys of the labels that say that no event came.
        removed: Those of the listed events of which `where` leaves no row.
    """

    cues: Role
    events: Role
    omissions: frozenset[str]
    removed: frozenset[str]

    @cached_property
    def outcomes(self) -> frozenset[str]:
        return self.omissions.union(self.events.marks)

    @classmethod
    def of(cls, sources: Sequence[SourceRows], options: TrialOptions, name: object) -> "Design":
        def considered(source: SourceRows) -> np.ndarray:
            return source.allowed if options.is_events_file else source.wanted

        def labels(column: str | None, rows: Mask = considered) -> Labels:
            columns = ((s[column] if column else s.labels, rows(s)) for s in sources)
            return Labels(columns, name)

        def role(marks: Names, name_column: str | None) -> Role:
            if not (marks and name_column):
                return Role(marks)
            second = labels(name_column, lambda s: considered(s) & s.labels.is_in(marks))
            return Role(marks, name_column, second.all_but(()))

        main, cues = labels(None), {}
        # A stimulus that `where` removes still starts or ends its trial.
        every = labels(None, lambda source: np.ones(len(source), bool)) if options.where else main
        if options.cue_column:
            own = labels(options.cue_column)
            cues = own.pick(options.cue) if options.cue else own.all_but(())
            own.note_near_misses(cues)
        elif options.cue:
            cues = every.pick(options.cue)
        taken = set(cues) if options.is_events_file else set()
        if options.events is None:
            picked = labels(None, lambda source: source.wanted).all_but(taken | OMISSION_WORDS)
        else:
            picked = every.pick(options.events)
        removed = frozenset(picked.keys() - main.first.keys() - taken)
        picked = {key: shown for key, shown in picked.items() if key in main.first}
        if both := [main.first[key].text for key in picked if key in taken]:
            raise InputError(f"{both[0]!r} is the cue, so it cannot also be an event")
        # Outside a stream, a user who lists the label "none" itself wants it modelled.
        events = {
            key: shown
            for key, shown in picked.items()
            if shown.casefold() not in OMISSION_WORDS
            or (key == shown.casefold() and not options.stream)
        }
        words = OMISSION_WORDS
        if options.stream and options.events:
            words = frozenset({"omission"})
            for key in sorted(OMISSION_WORDS & main.first.keys() - words - picked.keys()):
                cell = main.first[key]
                note(
                    f"{cell.place}: {cell.text!r} is not listed, so it is no trial; if it marks an "
                    f"omission, add omission={cell.text} to {option('events')}"
                )
        design = cls(
            role(cues, options.cue_name_column),
            role(events, options.event_name_column),
            frozenset(picked.keys() | words) - events.keys() - taken,
            removed,
        )
        if (count := len(design.events.names)) > MAX_EVENTS:
            raise InputError(
                f"{name} has {count} kinds of event and the limit is {MAX_EVENTS}; "
                f"pick or merge some with {option('events')}: {main}"
            )
        with located(name):
            for shown in (*design.cues.names, *design.events.names):
                check_event_name(shown, "a cue or an event")
        main.note_near_misses({*picked, *taken})
        return design
