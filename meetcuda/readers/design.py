"""What the labels of an experiment's files mean: which are cues, and which are events."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from meetcuda.errors import InputError, located
from meetcuda.limits import MAX_EVENTS
from meetcuda.readers.labels import OMISSION_WORDS, Labels, Names, label_key
from meetcuda.readers.options import TrialOptions
from meetcuda.readers.table import Cell, Column, Row, Table
from meetcuda.task.blocks import check_event_name


def label_column(table: Table, options: TrialOptions) -> Column:
    usual = "trial_type" if options.is_events_file or not table.find("event") else "event"
    return table.column(options.event_column or usual)


def check_kind(table: Table, options: TrialOptions) -> None:
    """Refuse what looks like an events file if nothing says how to read it. Find its columns."""
    column = label_column(table, options)
    for name in (options.cue_column, options.cue_name_column, options.event_name_column):
        if name:
            table.column(name)
    told = options.cue or options.cue_column or options.stream or options.no_latency
    if (
        not told
        and options.isi_column == TrialOptions.isi_column
        and not table.find("isi")
        and table.find(options.onset_column)
    ):
        labels = Labels((table.cell(row, column) for row in table.rows), table.path)
        raise InputError(
            f"{table.path} is an events file; give the cue's label with --cue: {labels}. Without "
            "a cue, use --stream; if each row is a trial, --cue-column, --isi-column or "
            "--no-latency"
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

    def name(self, label: Cell) -> str | None:
        """None if the label is not one of them."""
        name = self.marks.get(label_key(label.text))
        if name is None or self.name_column is None or self.second is None:
            return name
        cell = label.table.cell(label.row, label.table.column(self.name_column))
        if cell.missing:
            raise cell.refuse(f"this {label.text!r} has no name; --where can leave such rows out")
        return self.second[label_key(cell.text)]


@dataclass(frozen=True)
class Design:
    """It is read from all files together, so that every participant gets the same channels."""

    options: TrialOptions
    cues: Role
    events: Role

    @classmethod
    def of(cls, tables: Sequence[Table], options: TrialOptions, source: object) -> "Design":
        def labels(
            column_of: Callable[[Table], Column],
            rows_of: Callable[[Table], Iterable[Row]] = lambda t: t.rows,
        ) -> Labels:
            columns = zip(tables, map(column_of, tables), strict=True)
            return Labels(
                (t.cell(row, column) for t, column in columns for row in rows_of(t)), source
            )

        def role(marks: Names, name_column: str | None) -> Role:
            if not name_column:
                return Role(marks)
            second = labels(
                lambda table: table.column(name_column), partial(_marked, marks, options)
            )
            return Role(marks, name_column, second.all_but(()))

        main, cues = labels(partial(label_column, options=options)), {}
        if column := options.cue_column:
            own = labels(lambda table: table.column(column))
            cues = own.pick(options.cue) if options.cue else own.all_but(())
            own.note_near_misses(cues)
        elif options.cue:
            cues = main.pick(options.cue)
        taken = set(cues) if options.is_events_file else set()
        events = (
            main.all_but(taken | OMISSION_WORDS)
            if options.events is None
            else main.pick(options.events)
        )
        for key in taken.intersection(events):
            raise InputError(f"{main.first[key].text!r} is the cue, so it cannot also be an event")
        design = cls(
            options, role(cues, options.cue_name_column), role(events, options.event_name_column)
        )
        if (count := len(design.events.names)) > MAX_EVENTS:
            raise InputError(
                f"{source} has {count} kinds of event and the limit is {MAX_EVENTS}; "
                f"pick or merge some with --events: {main}"
            )
        with located(source):
            for name in (*design.cues.names, *design.events.names):
                check_event_name(name, "a cue or an event")
        main.note_near_misses({*events, *taken})
        return design


def _marked(marks: Names, options: TrialOptions, table: Table) -> list[Row]:
    column = label_column(table, options)
    return [row for row in table.rows if label_key(table.cell(row, column).text) in marks]
