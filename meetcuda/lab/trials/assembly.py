"""Takes every source through its design, and joins their runs into the one table."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd

from meetcuda.errors import InputError, option
from meetcuda.lab.trials.carried import carried_columns
from meetcuda.lab.trials.design import Design, check_kind
from meetcuda.lab.trials.events_file import EventsFile
from meetcuda.lab.trials.filters import column_names, note_gaps
from meetcuda.lab.trials.identity import Grouping, Key, Piece, file_fact, run_numbers, who
from meetcuda.lab.trials.labels import Labels, matching, patterns
from meetcuda.lab.trials.ledger import Ledger, listing
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.rows import REMOVED, SourceRows
from meetcuda.lab.trials.sources import Source, note_order
from meetcuda.lab.trials.trial_rows import TrialRows
from meetcuda.lab.trials.trial_table import BIDS_PATH, About, TrialTable, users_column
from meetcuda.storage.cells import CellTable, column_key, tidy
from meetcuda.storage.notes import note
from meetcuda.task.schedule import MS_PER_UNIT

MAX_OTHER_LABELS = 24


class Failures:
    """In a BIDS folder, a mistake costs only its own participant. Elsewhere it stops all."""

    def __init__(self) -> None:
        self.reasons: dict[str, str] = {}

    @contextmanager
    def of(self, source: Source) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not source.in_bids_folder:
                raise
            self.reasons.setdefault(source.run.participant or "", str(error))

    def spared(self, tables: Sequence[SourceRows]) -> list[SourceRows]:
        if not (left := [t for t in tables if t.source.run.participant not in self.reasons]):
            raise InputError(next(iter(self.reasons.values())))
        return left


def assemble(
    name: str,
    read: Sequence[tuple[Source, Sequence[CellTable]]],
    options: TrialOptions,
    ledger: Ledger,
    failures: Failures,
    response: str | None = None,
) -> TrialTable:
    """`response` may name rows whose times must be kept, however rare their label is."""
    tables = []
    for source, sheets in read:
        with failures.of(source):
            for table in sheets:
                file = f"{source.file} [{table.sheet}]" if len(sheets) > 1 else source.file
                tables.append(rows := SourceRows(source, table, options, file))
                check_kind(rows)
                for column in column_names(options.keep, table.find):
                    if not (rows.table.find(column) or file_fact(rows, column, 1)):
                        table.column(column)
    tables = failures.spared(tables)
    shown = tables[0].table.path if len(tables) == 1 else name
    _check_conditions(tables, shown)
    design = Design.of(tables, options, shown)
    grouping = Grouping(tables[0], any(rows.source.run.session for rows in tables))
    others = _other_labels(tables, design, response)
    pieces: list[Piece] = []
    for number, rows in enumerate(tables, 1):
        with failures.of(rows.source):
            pieces += _pieces(rows, design, others, grouping.split(rows, number))
    pieces = _checked_groups(pieces, tables, failures)
    tables = failures.spared(tables)
    for participant, reason in failures.reasons.items():
        note(f"{participant} was left out: {reason}")
    grouping.note_lookalikes()
    for _, own in groupby(pieces, lambda piece: piece.key):
        note_order(list(dict.fromkeys(piece.source.source for piece in own)))
    _count([source for source, _ in read], tables, pieces, ledger)
    return _joined(name, pieces, design, grouping, ledger, failures)


def _check_conditions(tables: Sequence[SourceRows], name: object) -> None:
    for place, condition in enumerate(tables[0].conditions):
        if not any(rows.passes[place].any() for rows in tables):
            columns = ((rows[condition.column], np.ones(len(rows), bool)) for rows in tables)
            raise InputError(f"no row of {name} has {condition}; {Labels(columns, name)}")


def _other_labels(
    tables: Sequence[SourceRows], design: Design, response: str | None
) -> dict[str, str]:
    """Of the labels that are neither cue nor event: the commonest, and the response's."""
    columns = [(t.labels, t.allowed) for t in tables if t.has_row_for_each_stimulus]
    labels = Labels(columns, "")
    for key in (*design.cues.marks, *design.outcomes):
        labels.counts.pop(key, None)
    by_count = sorted(labels.counts, key=lambda key: (-labels.counts[key], key))
    names = {key: labels.first[key].text for key in by_count[:MAX_OTHER_LABELS]}
    for _, pattern in patterns(response, labels.counts):
        # Responses whose labels all differ share one column, under the pattern's name.
        shared = len(keys := matching(pattern, labels.counts)) > MAX_OTHER_LABELS
        names |= {key: tidy(pattern) if shared else labels.first[key].text for key in keys}
    return {key: name for key, name in names.items() if name.isprintable()}


def _pieces(
    rows: SourceRows, design: Design, others: dict[str, str], groups: dict[Key, np.ndarray]
) -> list[Piece]:
    if not rows.wanted.any() and not (rows.options.is_events_file and rows.passes.any()):
        rows.leave(np.arange(len(rows)), REMOVED)
        return []
    by_stimulus = rows.has_row_for_each_stimulus
    reader = EventsFile(rows, design, others) if by_stimulus else TrialRows(rows, design)
    runs = ((key, trials) for key, own in groups.items() for trials in reader.runs(own))
    pieces = [Piece(rows, key, trials, reader.unit) for key, trials in runs if len(trials["row"])]
    if rows.conditions:
        role = design.cues if rows.options.is_events_file else design.events
        labels = np.where(rows.labels.is_in(role.marks), rows.labels.codes, -1)
        kept = [piece.trials["cue_row"] for piece in pieces]
        note_gaps(labels, rows.passes | rows.allowed, rows.reasons == REMOVED, kept)
    elif not pieces:
        raise InputError(f"{rows.table.path} has no trial")
    return pieces


def _checked_groups(
    pieces: list[Piece], tables: Sequence[SourceRows], failures: Failures
) -> list[Piece]:
    """In the order of learning, and without the participants who failed."""
    groups = defaultdict(list)
    for piece in pieces:
        groups[piece.key].append(piece)
    for key, own in groups.items():
        rows = own[0].source
        with failures.of(rows.source):
            if "" in key:
                names = Grouping(rows, bool(rows.source.run.session)).names
                cell = rows[names[key.index("")]].at(own[0].trials["row"][0])
                raise cell.refuse("this trial is in no group")
            # One of several groups may well have nothing but omissions.
            if not rows.options.by and all(pd.isna(p.trials["event"]).all() for p in own):
                raise InputError(f"{rows.table.path}: no trial has an event")
    spared = set(failures.spared(tables))
    if not (left := [piece for own in groups.values() for piece in own if piece.source in spared]):
        conditions = " and ".join(map(str, tables[0].conditions))
        raise InputError(f"no trial of {tables[0].table.path} has {conditions}")
    return left


def _count(
    sources: Sequence[Source], tables: Sequence[SourceRows], pieces: Sequence[Piece], ledger: Ledger
) -> None:
    spared = {rows.source for rows in tables}
    for source in (source for source in sources if source not in spared):
        ledger.leave_file(source.file, "of a participant who was left out")
    ledger.files_used += len({source.file for source in spared})
    for rows in tables:
        ledger.rows_read += len(rows) + sum(rows.table.skipped.values())
        ledger.rows_left_out += rows.left_out()
        for finding in rows.findings:
            ledger.find(finding)
    ledger.rows_used += sum(len(np.union1d(p.trials["row"], p.trials["cue_row"])) for p in pieces)
    people = {piece.source.source.run.participant for piece in pieces}
    if lost := {source.run.participant for source in spared} - people:
        ledger.find(f"{option('where')} left no trial of {listing(sorted(filter(None, lost)))}.")


def _joined(
    name: str,
    pieces: Sequence[Piece],
    design: Design,
    grouping: Grouping,
    ledger: Ledger,
    failures: Failures,
) -> TrialTable:
    first, lengths = pieces[0].source, [len(piece) for piece in pieces]
    options, unit = first.options, pieces[0].unit
    groups = {key: n for n, key in enumerate(dict.fromkeys(piece.key for piece in pieces), 1)}
    each_piece = {
        "participant": who(pieces, grouping, "participant"),
        "session": who(pieces, grouping, "session"),
        "run": np.array(run_numbers(pieces)),
        "group": np.array([groups[piece.key] for piece in pieces]),
        "file": np.array([piece.source.file for piece in pieces], object),
    }
    columns = {column: np.repeat(values, lengths) for column, values in each_piece.items()}
    for column in sorted({column for p in pieces for column in p.trials} - {"row", "cue_row"}):
        parts = [piece.trials.get(column, np.full(len(piece), math.nan)) for piece in pieces]
        columns[column] = np.concatenate(parts)
    numbers = [p.source.table.rows[row].number for p in pieces for row in p.trials["row"]]
    columns["row"] = np.array(numbers)
    limits = [(options.max_latency or math.inf) * MS_PER_UNIT[piece.unit] for piece in pieces]
    untimed = (columns["isi_ms"] > np.repeat(limits, lengths)) | options.no_latency
    columns["isi_ms"][untimed] = math.nan

    carried, units = carried_columns(pieces)
    by = {}
    for place, given in enumerate(grouping.names):
        if not grouping.are_facts[place]:
            by[given] = users_column(first.table.column(given).heading)
        else:
            key = column_key(given)
            by[given] = key if key in ("participant", "file") else users_column(key)
        if by[given] not in columns:
            keys = np.array([piece.key[place] for piece in pieces], object)
            # Plain whole numbers become numbers; 007 and 1.10 stay text.
            whole = all(re.fullmatch(r"0|[1-9][0-9]{0,14}", key) for key in keys)
            carried[by[given]] = np.repeat(keys.astype(np.int64) if whole else keys, lengths)
    paths = np.array([piece.source.source.run.path.as_posix() for piece in pieces], object)
    if first.source.in_bids_folder and (paths != each_piece["file"]).any():
        columns[BIDS_PATH] = np.repeat(paths, lengths)
    latencies = first.get(options.event_onset_column) or first.latencies
    if first.has_row_for_each_stimulus:
        latencies = first[options.onset_column]
    about = About(
        name,
        list(design.events.names),
        unit,
        options.design,
        by,
        time_scale=options.time_scale,
        bids=first.source.in_bids_folder,
        units=units,
        latency_column=latencies.column.heading if latencies else "isi_ms",
        left_out=failures.reasons,
    )
    table = TrialTable.build(columns | carried, about, ledger)
    keep = {given: table.column(given) for given in column_names(options.keep, table.find)}
    return replace(table, about=replace(about, keep=keep))
