"""A whole experiment as it was understood: its groups of trials, each for one fresh model."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from meetcuda.errors import InputError
from meetcuda.lab.sources import Source, Trials, find_sources
from meetcuda.parameters import Parameters
from meetcuda.readers.design import Design
from meetcuda.readers.doubts import note_doubts
from meetcuda.readers.filters import column_names
from meetcuda.readers.labels import label_key
from meetcuda.readers.options import TrialOptions
from meetcuda.readers.sequence import TrialSequence, fitting_time_scale
from meetcuda.readers.table import Row, Table, column_key
from meetcuda.readers.trials import check_sequence, one_run
from meetcuda.task.schedule import MS_PER_UNIT, Schedule

PARTICIPANT = "participant"
Key = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Run:
    """One group's trials in one file. They share a clock."""

    source: Source
    table: Table
    sequence: TrialSequence


@dataclass(frozen=True, eq=False)
class Group:
    """The runs that one model goes through in turn."""

    key: Key
    runs: list[Run]

    @cached_property
    def sequence(self) -> TrialSequence:
        trials = [trial for run in self.runs for trial in run.sequence.trials]
        return replace(self.runs[0].sequence, trials=trials)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The groups, and each one's schedule.

    Attributes:
        by: The names of the parts of each group's key.
        failures: Why each participant of a BIDS folder who was left out could not be read.
    """

    name: str
    options: TrialOptions
    by: tuple[str, ...]
    groups: list[Group]
    schedules: list[Schedule]
    failures: dict[str, str]

    @property
    def events(self) -> tuple[str, ...]:
        return self.schedules[0].events

    @property
    def unit(self) -> str:
        return self.schedules[0].time_unit

    @property
    def is_bids(self) -> bool:
        return self.groups[0].runs[0].source.place is not None

    @cached_property
    def timed(self) -> bool:
        return any(group.sequence.timed for group in self.groups)

    @cached_property
    def cues(self) -> list[str]:
        return sorted({cue for schedule in self.schedules for cue in schedule.cues})

    def describe(self) -> str:
        """What was understood, for the user to check."""
        trials = [trial for group in self.groups for trial in group.sequence.trials]
        counts = Counter(trial.event for trial in trials)
        outcomes = ", ".join(f"{counts[event]} {event}" for event in self.events)
        lines = [f"{len(trials)} trials: {outcomes}, {counts[None]} omitted."]
        runs = sum(len(group.runs) for group in self.groups)
        grouped = f" by {' and '.join(self.by)}" if self.by else ""
        lines.append(
            f"{_count(len(self.groups), 'group')}{grouped}, with {_count(runs, 'run')} in all."
        )
        cues = Counter(trial.cue for trial in trials)
        listing = ", ".join(f"{cue} ({cues[cue]})" for cue in self.cues)
        only = "No cue: each stimulus follows the one before." if self.options.stream else "1 cue."
        lines.append(f"{_count(len(self.cues), 'cue')}: {listing}." if self.cues else only)
        latencies = [
            t.isi_ms / MS_PER_UNIT[self.unit] for g in self.groups for t in g.sequence.timed
        ]
        if latencies:
            lines.append(
                f"Latencies run from {min(latencies):g} to {max(latencies):g} {self.unit}. "
                f"Model time is experiment time × {self.schedules[0].time_scale:g}."
            )
        return "\n".join(lines if latencies else [*lines, "No latencies."])


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def read_experiment(given: Trials, options: TrialOptions, p: Parameters) -> Experiment:
    sources = find_sources(given, options)
    casualties = _Casualties()
    tables: dict[Source, Table] = {}
    for source in sources:
        with casualties.of(source):
            tables[source] = source.read(options)
            for name in column_names(options.keep, tables[source]):
                tables[source].column(name)
    tables = {source: tables[source] for source in casualties.spared(tables)}

    first, table = next(iter(tables.items()))
    paths = [first.dataset] if first.dataset else [source.path for source in sources[:3]]
    design = Design.of(list(tables.values()), options, ", ".join(map(str, paths)))
    by = tuple(
        dict.fromkeys([*[PARTICIPANT] * bool(first.place), *column_names(options.by, table)])
    )
    groups = _groups(tables, design, by, casualties)
    unit = groups[0].sequence.unit
    scale = options.time_scale or fitting_time_scale(
        (t for g in groups for t in g.sequence.timed), p
    )
    schedules = {}
    for group in groups:
        with casualties.of(group.runs[0].source):
            schedules[group] = replace(group.sequence, unit=unit).schedule(p, scale)
    groups = casualties.spared_groups(groups)

    note_doubts([group.sequence for group in groups], list(tables.values()), options)
    for participant, reason in casualties.reasons.items():
        warnings.warn(f"{participant} was left out: {reason}", stacklevel=1)
    shown = paths[0].resolve().name if first.dataset else ", ".join(path.name for path in paths)
    return Experiment(
        shown, options, by, groups, [schedules[group] for group in groups], casualties.reasons
    )


class _Casualties:
    """In a BIDS folder, a mistake costs only its own participant. Elsewhere it stops all."""

    def __init__(self) -> None:
        self.reasons: dict[str, str] = {}

    @contextmanager
    def of(self, source: Source) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if source.place is None:
                raise
            self.reasons.setdefault(source.facts[PARTICIPANT], str(error))

    def spared(self, sources: Iterable[Source]) -> list[Source]:
        left = [source for source in sources if source.facts.get(PARTICIPANT) not in self.reasons]
        if not left:
            raise InputError(next(iter(self.reasons.values()), "no trial has an event"))
        return left

    def spared_groups(self, groups: list[Group]) -> list[Group]:
        left = set(self.spared(group.runs[0].source for group in groups))
        return [group for group in groups if group.runs[0].source in left]


def _groups(
    tables: dict[Source, Table], design: Design, by: Key, casualties: _Casualties
) -> list[Group]:
    runs: dict[Key, list[Run]] = defaultdict(list)
    spellings: dict[tuple[int, str], str] = {}
    for source, table in tables.items():
        with casualties.of(source):
            parts = _partition(source, table, by, spellings)
            found = {key: Run(source, part, one_run(part, design)) for key, part in parts.items()}
            found = {key: run for key, run in found.items() if run.sequence.trials}
            if not found:
                raise InputError(f"{source.path} has no trial")
            for key, run in found.items():
                if "" in key:
                    raise (
                        run.sequence.trials[0]
                        .value(by[key.index("")])
                        .refuse("this trial is in no group")
                    )
                runs[key].append(run)
    groups = [Group(key, own) for key, own in runs.items()]
    for group in groups:
        with casualties.of(group.runs[0].source):
            check_sequence(group.sequence, alone=not design.options.by)
    return casualties.spared_groups(groups)


def _partition(
    source: Source, table: Table, by: Key, spellings: dict[tuple[int, str], str]
) -> dict[Key, Table]:
    """A name in `by` is a column, or else something known of the whole file, such as its run."""
    if not by:
        return {(): table}
    known = {name: source.facts.get(column_key(name)) for name in by}
    from_file = {
        name for name in by if known[name] and (name == PARTICIPANT or not table.find(name))
    }
    columns = {name: table.column(name) for name in by if name not in from_file}

    def value(row: Row, place: int, name: str) -> str:
        if name in from_file:
            return known[name] or ""
        cell = table.cell(row, columns[name])
        return (
            "" if cell.missing else spellings.setdefault((place, label_key(cell.text)), cell.text)
        )

    rows = defaultdict(list)
    for row in table.rows:
        rows[tuple(value(row, *part) for part in enumerate(by))].append(row)
    return {
        key: replace(table, rows=own, unfiltered=table.unfiltered or table)
        for key, own in rows.items()
    }
