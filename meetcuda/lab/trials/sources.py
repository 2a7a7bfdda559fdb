"""Lists an experiment's runs in order: files, DataFrames, or the tables of a BIDS folder."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from meetcuda.arguments import listed
from meetcuda.errors import InputError, check_known, option, warn
from meetcuda.lab.trials.bids import BidsFolder, BidsName, in_recorded_order, naturally
from meetcuda.lab.trials.ledger import Ledger, listing
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.storage.cells import CellTable, Headers, frame_table, read_table, read_tables

MAX_FILES = 100_000
ALL_SHEETS = "*"
# Two recordings that start further apart than this are two runs, whatever their names.
SIMULTANEOUS = pd.Timedelta(minutes=10)
_ORDERS = {
    "acq_time": "Runs are in the order of their acq_time.",
    "numbers": "Runs are in the order of their session and run numbers.",
    "names": "Runs are in the order of their names.",
    "given": "Runs are in the order given.",
}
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
        recording: What the sidecar of its EEG or MEG says.
    """

    path: Path
    file: str
    run: BidsName
    frame: Any = None
    in_bids_folder: bool = False
    recording: dict[str, Any] = field(default_factory=dict)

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
        for name in others:
            ledger.leave_sheet(name, "not asked for" if wanted else "without such a table")
        for name in passed_over:
            ledger.leave_sheet(name, "with the same columns")
        if passed_over:
            warn(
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
    if not options.by and len({source.run.participant for source in sources} - {None}) > 1:
        warn(
            "these files are named for several participants, and are read as one person's runs; "
            f"give their BIDS folder, or add {option('by', 'participant')}"
        )
    return ", ".join(source.path.name for source in sources[:3]), sources


def _told_apart(sources: list[Source]) -> list[Source]:
    """Files with the same name get as much of their folders as they do not share."""
    paths = {source: source.path.resolve() for source in sources if source.frame is None}
    if len(set(paths.values())) < len(paths):
        raise InputError("a file is given twice")
    if len({source.file for source in paths}) == len(paths):
        return sources
    shared = os.path.commonpath(list(paths.values()))
    return [
        replace(s, file=paths[s].relative_to(shared).as_posix()) if s in paths else s
        for s in sources
    ]


def _in_order(sources: list[Source], ledger: Ledger) -> list[Source]:
    """The given order stands, unless it is the alphabetical one that a shell's pattern gives."""
    if len(sources) == 1:
        return sources
    names = [str(source.path) for source in sources]
    alphabetical = names in (sorted(names), sorted(names, key=str.casefold))
    if alphabetical and all(source.run.participant for source in sources):
        return _each_in_order([replace(s, run=_placed(s.path)) for s in sources], ledger, True)
    if alphabetical and names != sorted(names, key=lambda name: naturally(name.casefold())):
        warn(
            f"the files are read in the order given, which is alphabetical and not that of their "
            f"numbers: {listing(source.file for source in sources)}"
        )
    ledger.find(_ORDERS["given"])
    return sources


def _dataset_of(path: Path) -> Path | None:
    person = BidsName(path).participant
    return next((f.parent for f in path.absolute().parents if f.name == person), None)


def _placed(path: Path) -> BidsName:
    root = _dataset_of(path)
    return BidsName(path.absolute().relative_to(root) if root else path)


def _each_in_order(
    sources: list[Source], ledger: Ledger, given: bool, folder: BidsFolder | None = None
) -> list[Source]:
    people = defaultdict(list)
    for source in sources:
        people[source.run.participant].append(source)
    if given and len(roots := {_dataset_of(source.path) for source in sources}) == 1:
        folder = BidsFolder(root) if (root := roots.pop()) else None
    ordered, unsure = [], []
    for own in people.values():
        runs, ground = in_recorded_order([source.run for source in own], folder)
        if given and ground == "names":
            ground = "given"
        else:
            own.sort(key=lambda source: runs.index(source.run))
        if ground:
            ledger.find(_ORDERS[ground])
        unsure += [own] * (ground == "names")
        ordered += own
    if unsure:
        warn(
            "neither acq_time nor a number says in which order the runs were recorded, so they "
            f"are learned by name: {listing(s.run.path.name for s in unsure[0])}; add acq_time to "
            "the sessions or scans file, or give the files one by one"
        )
    return ordered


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
    reasons: dict[BidsName | None, str] = {}
    found = _one_for_each_run(folder, {run: t for run, t in runs.items() if t}, reasons)
    for name in (name for name in everything if name not in found.values()):
        other_task = name.entities.get("task") != task
        reason = "of another task" if other_task else "of another kind, or for no recording"
        ledger.leave_file(name.path, reasons.get(name, reason))
    covered = {(run.participant, run.session, run.run) for run in found}
    if bare := [run for run in runs if (run.participant, run.session, run.run) not in covered]:
        for run in bare:
            ledger.leave_file(run.path, "missing for a recording")
        missing = listing((run.path.name for run in bare), 3)
        warn(f"some recordings have no events file: {missing}")
    if not found:
        raise InputError(f"{folder.root} has no run of the task {task!r} under sub-*")
    sources = [
        Source(
            folder.root / t.path, t.path.as_posix(), run, None, True, folder.recording_facts(run)
        )
        for run, t in found.items()
    ]
    return _each_in_order(sources, ledger, False, folder)


def _runs_with_columns(
    folder: BidsFolder, task: str, headers: Headers, options: TrialOptions
) -> dict[BidsName, BidsName | None]:
    """From the events files, unless only the tables in beh/ have the columns that are asked for."""
    kinds = [dict(folder.runs(task, suffix)) for suffix in ("events", "beh")]
    if options.datatype:
        check_known("datatype", options.datatype, sorted({r.datatype for k in kinds for r in k}))
        kinds = [
            {r: t for r, t in kind.items() if r.datatype == options.datatype} for kind in kinds
        ]
    kinds = [kind for kind in kinds if any(kind.values())] or kinds[:1]

    def has_columns(runs: dict[BidsName, BidsName | None]) -> bool:
        try:
            first = next(filter(None, runs.values()))
            table = read_table(folder.root / first.path, headers, options.encoding)
            return all(map(table.find, options.named_columns))
        except InputError:
            return False

    return next(filter(has_columns, kinds), kinds[0]) if len(kinds) > 1 else kinds[0]


def _one_for_each_run(
    folder: BidsFolder, runs: dict[BidsName, BidsName], reasons: dict[BidsName | None, str]
) -> dict[BidsName, BidsName]:
    """Echoes, and recordings that were made at once, such as eeg and func, repeat one run."""

    def slot(run: BidsName) -> tuple[Any, ...]:
        return naturally(run.path.parts[0]), run.session or "", run.run or 0

    kept: dict[BidsName, BidsName] = {}
    differing = []
    in_order = sorted(runs, key=lambda run: (slot(run), run.datatype, naturally(run.path.name)))
    for _, same_slot in groupby(in_order, slot):
        taken: list[BidsName] = []
        for run in same_slot:
            twin = next((other for other in taken if _is_same_run(folder, run, other)), None)
            if twin is None:
                taken.append(run)
                kept[run] = runs[run]
                continue
            reasons[runs[run]] = "repeating a run"
            if twin.datatype != run.datatype:
                reasons[runs[run]] = f"of {run.datatype}, repeating a run of {twin.datatype}"
                if _content(folder, runs[run]) != _content(folder, runs[twin]):
                    differing.append((twin.datatype, run.datatype))
    if differing:
        used, other = differing[0]
        warn(
            f"runs were recorded as both {used} and {other}, with different events files; the "
            f"onsets are those of {used}, and {option('datatype', other)} takes the others"
        )
    return kept


def _is_same_run(folder: BidsFolder, run: BidsName, other: BidsName) -> bool:
    if run.datatype == other.datatype:
        return run.identity == other.identity
    first, second = folder.run_time(run), folder.run_time(other)
    return first is None or second is None or abs(first - second) <= SIMULTANEOUS


def _content(folder: BidsFolder, name: BidsName) -> bytes | None:
    try:
        return (folder.root / name.path).read_bytes()
    except OSError:
        return None
