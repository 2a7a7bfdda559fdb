"""Lists an experiment's runs in order: files, DataFrames, or the tables of a BIDS folder."""

import filecmp
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from meetcuda.arguments import listed
from meetcuda.errors import InputError, check_known, option
from meetcuda.lab.trials.bids import GROUNDS, BidsFolder, BidsName, in_recorded_order, naturally
from meetcuda.lab.trials.columns import ParsedTable
from meetcuda.lab.trials.ledger import Ledger, listing
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.storage.cells import CellTable, Headers, frame_table, read_table, read_tables
from meetcuda.storage.notes import note

MAX_FILES = 100_000
ALL_SHEETS = "*"
# Two recordings that start further apart than this are two runs, whatever their names.
SIMULTANEOUS = pd.Timedelta(minutes=10)
# Two clocks drift apart by less than this between one stimulus and the next, in s.
DRIFT = 0.05
TrialSource: TypeAlias = (
    str | PathLike[str] | pd.DataFrame | CellTable | Sequence[str | PathLike[str] | pd.DataFrame]
)


@dataclass(frozen=True, eq=False)
class Source:
    """One run's table, not yet read.

    Attributes:
        file: The name under which the trials show it.
        run: Says whose it is. In a BIDS folder this is the run's own path, even if the table is
            inherited from further up.
        folder: The data set whose times of acquisition put it in its place.
    """

    path: Path
    file: str
    run: BidsName
    frame: Any = None
    in_bids_folder: bool = False
    folder: BidsFolder | None = None

    def read(self, headers: Headers, options: TrialOptions, ledger: Ledger) -> list[CellTable]:
        """There are several only if all sheets of a workbook were asked for."""
        if isinstance(self.frame, CellTable):
            return [self.frame]
        if self.frame is not None:
            return [frame_table(self.frame, self.path, headers)]
        wanted = None if options.sheet == ALL_SHEETS else options.sheet
        tables, others = read_tables(self.path, headers, options.encoding, wanted)
        chosen = tables if options.sheet == ALL_SHEETS else tables[:1]
        passed_over = [table.sheet or "" for table in tables[len(chosen) :]]
        ledger.sheets_used += [table.sheet for table in chosen if table.sheet is not None]
        ledger.leave_sheets(others, "not asked for" if wanted else "without such a table")
        ledger.leave_sheets(passed_over, "with the same columns")
        if passed_over:
            note(
                f"{self.path}: only the sheet {chosen[0].sheet!r} was read, and not "
                f"{listing(map(repr, passed_over))}; name one with {option('sheet')}, or read them "
                f"all as runs by naming '{ALL_SHEETS}'"
            )
        return chosen


def find_sources(
    given: TrialSource, headers: Headers, options: TrialOptions, ledger: Ledger
) -> tuple[str, list[Source]]:
    """The experiment's name, and its runs."""
    if isinstance(given, CellTable):
        return given.path.name, [Source(given.path, given.path.name, BidsName(given.path), given)]
    items = [given] if isinstance(given, pd.DataFrame) else listed("files", given, MAX_FILES)
    if not items:
        raise InputError("no file of trials was given")
    sources = []
    for number, item in enumerate(items, 1):
        if isinstance(item, pd.DataFrame):
            name = Path(f"DataFrame {number}" if len(items) > 1 else "DataFrame")
            sources.append(Source(name, str(name), BidsName(name), item))
        elif not isinstance(item, str | PathLike):
            raise InputError(f"trials must be files or DataFrames, not a {type(item).__name__}")
        elif not (path := Path(item)).is_dir():
            sources.append(Source(path, path.name, BidsName(path)))
        elif len(items) > 1:
            raise InputError(f"{item} is a folder; give one BIDS folder alone, or only files")
        else:
            return path.resolve().name, _in_bids_folder(BidsFolder(path), headers, options, ledger)
    if options.task or options.datatype:
        raise InputError(f"{option('task' if options.task else 'datatype')} is for a BIDS folder")
    sources = _in_order(_told_apart(sources), ledger)
    return ", ".join(source.path.name for source in sources[:3]), sources


def _told_apart(sources: list[Source]) -> list[Source]:
    """Files with the same name get as much of their folders as they do not share."""
    paths = {source: source.path.resolve() for source in sources if source.frame is None}
    if len(set(paths.values())) < len(paths):
        raise InputError("a file is given twice")
    if len({source.file for source in paths}) == len(paths):
        return sources
    shared = os.path.commonpath(list(paths.values()))
    names = {source: path.relative_to(shared).as_posix() for source, path in paths.items()}
    return [replace(source, file=names.get(source, source.file)) for source in sources]


def _in_order(sources: list[Source], ledger: Ledger) -> list[Source]:
    """The given order stands, unless it is the alphabetical one that a shell's pattern gives."""
    if len(sources) == 1:
        return sources
    alphabetical = _are_alphabetical([str(source.path) for source in sources])
    if not (alphabetical and all(source.run.participant for source in sources)):
        ledger.find("Runs are in the order given.")
        return sources
    roots = [_dataset_of(source.path) for source in sources]
    folder = BidsFolder(roots[0]) if roots[0] and len(set(roots)) == 1 else None
    for n, (source, root) in enumerate(zip(sources, roots, strict=True)):
        run = BidsName(source.path.absolute().relative_to(root) if root else source.path)
        sources[n] = replace(source, run=run, folder=folder)
    return _each_in_order(sources, ledger)


def _are_alphabetical(names: list[str]) -> bool:
    return names in (sorted(names), sorted(names, key=str.casefold))


def _dataset_of(path: Path) -> Path | None:
    person = BidsName(path).participant
    return next((f.parent for f in path.absolute().parents if f.name == person), None)


def _each_in_order(sources: list[Source], ledger: Ledger) -> list[Source]:
    people = defaultdict(list)
    for source in sources:
        people[source.run.participant].append(source)
    for own in people.values():
        runs, ground = in_recorded_order([source.run for source in own], own[0].folder)
        if ground == "names" and not own[0].in_bids_folder:
            ledger.find("Runs are in the order given.")
        elif ground:
            own.sort(key=lambda source: runs.index(source.run))
            ledger.find(GROUNDS[ground])
    return [source for own in people.values() for source in own]


def note_order(sources: Sequence[Source]) -> None:
    """These go through one model in turn, so their order matters."""
    names = [str(source.path) for source in sources]
    person = [source.run for source in sources if source.folder]
    ground = in_recorded_order(person, sources[0].folder)[1]
    if ground == "some times" or (ground == "names" and sources[0].in_bids_folder):
        note(
            "neither acq_time nor a number says in which order all runs were recorded, so they are "
            f"learned as: {listing(run.path.name for run in person)}; add acq_time to the sessions "
            "or scans file, or give the files one by one"
        )
    by_number = sorted(names, key=lambda name: naturally(name.casefold()))
    if not person and _are_alphabetical(names) and names != by_number:
        note(
            "the files are read in the order given, which is alphabetical and not that of their "
            f"numbers: {listing(source.file for source in sources)}"
        )


def _in_bids_folder(
    folder: BidsFolder, headers: Headers, options: TrialOptions, ledger: Ledger
) -> list[Source]:
    tables = {suffix: folder.tables(suffix) for suffix in ("events", "beh")}
    everything = [*tables["events"], *tables["beh"]]
    tasks = sorted({name.entities.get("task", "") for name in everything} - {""})
    if not (tasks and folder.files):
        raise InputError(f"{folder.root} is a folder, and has no BIDS events files under sub-*")
    # A questionnaire in beh/ does not make the events' only task ambiguous.
    usual = sorted({name.entities.get("task", "") for name in tables["events"]} - {""}) or tasks
    if options.task is None and len(usual) > 1:
        choice = f"pick one with {option('task')}: {', '.join(tasks)}"
        raise InputError(f"{folder.root} has several tasks; {choice}")
    check_known("task", task := options.task or usual[0], tasks)

    runs = _runs_with_columns(folder, task, headers, options)
    found = {run: table for run, table in runs.items() if table}
    reasons = {found.pop(run): reason for run, reason in _repeats(folder, found.copy(), options)}
    for name in (name for name in everything if name not in found.values()):
        other_task = name.entities.get("task") != task
        reason = "of another task" if other_task else "of another kind, or for no recording"
        ledger.leave_file(name.path, reasons.get(name, reason))
    covered = {(run.participant, run.session, run.run) for run in found}
    if bare := [run for run in runs if (run.participant, run.session, run.run) not in covered]:
        for run in bare:
            ledger.leave_file(run.path, "missing for a recording")
        note(f"some recordings have no events file: {listing((r.path.name for r in bare), 3)}")
    if not found:
        raise InputError(f"{folder.root} has no run of the task {task!r} under sub-*")
    in_order = sorted(found, key=lambda run: (naturally(run.path.parts[0]), run.datatype))
    files = ((run, found[run].path.as_posix()) for run in in_order)
    sources = [Source(folder.root / file, file, run, None, True, folder) for run, file in files]
    return _each_in_order(sources, ledger)


def _runs_with_columns(
    folder: BidsFolder, task: str, headers: Headers, options: TrialOptions
) -> dict[BidsName, BidsName | None]:
    """From the events files, unless only the tables in beh/ have the columns that are asked for."""
    kinds = [dict(folder.runs(task, suffix)) for suffix in ("events", "beh")]
    if options.datatype:
        check_known("datatype", options.datatype, sorted({r.datatype for k in kinds for r in k}))
        kinds = [{r: t for r, t in k.items() if r.datatype == options.datatype} for k in kinds]
    kinds = [kind for kind in kinds if any(kind.values())] or kinds[:1]

    def has_columns(runs: dict[BidsName, BidsName | None]) -> bool:
        try:
            first = next(filter(None, runs.values()))
            table = read_table(folder.root / first.path, headers, options.encoding)
            return all(map(table.find, options.named_columns))
        except InputError:
            return False

    return next(filter(has_columns, kinds), kinds[0]) if len(kinds) > 1 else kinds[0]


def _repeats(
    folder: BidsFolder, runs: dict[BidsName, BidsName], options: TrialOptions
) -> Iterator[tuple[BidsName, str]]:
    """Echoes, and recordings that were made at once, repeat one run if their contents agree."""
    taken: dict[object, list[BidsName]] = defaultdict(list)
    for run in sorted(runs, key=lambda run: (run.datatype, naturally(run.path.name))):
        in_slot, pick = taken[run.participant, run.session, run.run or 0], option("datatype")
        for other in (other for other in in_slot if _may_be_one_run(folder, run, other)):
            offset = _offset(folder.root / runs[run].path, folder.root / runs[other].path, options)
            used, elsewhere = other.datatype, other.datatype != run.datatype
            # Only another device has another clock.
            if offset == 0 or (offset and elsewhere):
                if offset:
                    remedy = f"{option('datatype', run.datatype)} takes the other"
                    note(f"a run has two clocks; the onsets are those of {used}, and {remedy}")
                across = f"of {run.datatype}, repeating a run of {used}"
                yield run, across if elsewhere else "repeating a run"
                break
            if (other.identity[1:], other.numbers) == (run.identity[1:], run.numbers):
                note(
                    f"{other.path} and {run.path} are named as one run but hold other trials, so "
                    f"both are learned; if that is wrong, use {pick} or give the files one by one"
                )
        else:
            in_slot.append(run)


def _may_be_one_run(folder: BidsFolder, run: BidsName, other: BidsName) -> bool:
    if run.datatype == other.datatype:
        return run.identity == other.identity
    first, second = folder.run_time(run), folder.run_time(other)
    return first is None or second is None or abs(first - second) <= SIMULTANEOUS


def _offset(path: Path, other: Path, options: TrialOptions) -> float | None:
    """How far apart two files' clocks are, if they hold the same stimuli at the same intervals.

    Each device may add markers of its own, so only the labels that both have count.
    """
    names = [options.event_column or "trial_type", *options.named_columns]
    try:
        if filecmp.cmp(path, other, shallow=False):
            return 0
        tables = [ParsedTable(read_table(p, [names], options.encoding)) for p in (path, other)]
        shared = set(tables[0][names[0]].keys) & set(tables[1][names[0]].keys) - {""}
        labels, onsets = [], []
        for table in tables:
            rows = np.flatnonzero(table[names[0]].is_in(shared))
            labels.append([table[name].keys[table[name].codes[rows]].tolist() for name in names])
            onsets.append(table[options.onset_column].numbers(rows))
    except (InputError, OSError):
        return None
    if labels[0] != labels[1] or len(rows) < min(map(len, tables)) / 2:
        return None
    offsets = np.nan_to_num(onsets[0] - onsets[1])
    return float(np.abs(offsets).max()) if (np.abs(np.diff(offsets)) <= DRIFT).all() else None
