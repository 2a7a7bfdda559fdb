"""Writes the table of trials, and takes it back, perhaps mended in pandas or R."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.errors import InputError, check_known, option
from meetcuda.lab.trials.columns import Cells, ParsedTable
from meetcuda.lab.trials.filters import column_names, conditions, note_gaps, passing
from meetcuda.lab.trials.labels import OMISSION_WORDS, Labels
from meetcuda.lab.trials.ledger import Ledger
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.rows import REMOVED
from meetcuda.lab.trials.trial_table import (
    COLUMNS,
    DESIGNS,
    OTHER_COLUMN,
    PREFIX,
    SETTING_COLUMNS,
    TIMES,
    About,
    TrialTable,
    build_table,
    described,
    narrowed,
    previous_stimuli,
)
from meetcuda.storage.cells import CellTable, Row
from meetcuda.storage.files import write_json
from meetcuda.storage.formats import TRIALS
from meetcuda.storage.spellings import label_key
from meetcuda.storage.tables import from_text, write_frame
from meetcuda.task.schedule import MS_PER_UNIT

HEADER = ("group", "trial", "event", "isi_ms", "design")
"""The columns by which the table is known."""
_STILL_APPLY = (
    "by",
    "keep",
    "where",
    "time_scale",
    "no_latency",
    "max_latency",
    "sheet",
    "encoding",
)
_TEXT = ("participant", "session", "file", "response")


def is_stored(table: CellTable) -> bool:
    return set(HEADER) <= {column.heading for column in table.columns}


def save_trials(table: TrialTable, path: Path) -> None:
    frame = table.to_frame()
    write_frame(path, table.frame, exact=True)
    write_json(path.with_suffix(".json"), {"columns": described(table.frame)} | frame.attrs)


def sidecar_of(path: Path) -> Mapping[str, Any]:
    try:
        stored = json.loads(path.with_suffix(".json").read_bytes())
    except OSError:
        return {}
    except ValueError:
        raise InputError(f"{path.with_suffix('.json')} is damaged; mend or delete it") from None
    return stored if isinstance(stored, dict) else {}


def from_stored(table: CellTable, attrs: Mapping[str, Any], options: TrialOptions) -> TrialTable:
    """The table alone is enough. Its attrs or sidecar add the names for outputs, and the ledger."""
    for field in fields(options):
        if field.name not in _STILL_APPLY and getattr(options, field.name) != field.default:
            raise InputError(
                f"{table.path} is a table from `meetcuda trials`, which is already read; leave "
                f"out {option(field.name)}"
            )
    if stored := attrs.get("meetcuda", {}):
        TRIALS.check(stored, table.path)
    rows = [Row(row.number, [from_text(cell) for cell in row.cells]) for row in table.rows]
    headings = [c._replace(heading=from_text(c.heading), unit="") for c in table.columns]
    parsed = ParsedTable(replace(table, rows=rows, columns=headings, _found={}), TIMES)
    columns = _columns(parsed, stored)
    about = _about(parsed, columns, stored)
    order = np.lexsort((columns["trial"], columns["group"]))
    for row in order[1:][
        (np.diff(columns["trial"][order]) == 0) & (np.diff(columns["group"][order]) == 0)
    ][:1]:
        raise parsed["trial"].at(row).refuse("its group has two trials with this number")
    columns = {name: values[order] for name, values in columns.items()}
    ledger = Ledger(1, rows_read=len(order) + sum(table.skipped.values()), rows_used=len(order))
    ledger.rows_left_out.update(table.skipped)
    if "ledger" in attrs and stored.get("trials") == len(order) and not options.where:
        ledger = Ledger.from_json(attrs["ledger"])
    return _with_options(build_table(columns, about, ledger), options)


def _columns(parsed: ParsedTable, stored: Mapping[str, Any]) -> dict[str, np.ndarray]:
    rows, present = np.arange(len(parsed)), {c.heading: parsed[c] for c in parsed.table.columns}
    numbers = np.array([row.number for row in parsed.table.rows])
    columns: dict[str, np.ndarray] = {
        name: np.full(len(rows), np.nan if name in TIMES else None) for name in COLUMNS
    }
    columns |= {"run": np.ones_like(rows), "row": numbers}
    columns["file"][:] = parsed.table.path.name
    for name, cells in present.items():
        given = rows[~cells.missing]
        if name in ("group", "trial", "run", "row"):
            columns[name] = narrowed(cells.require_numbers(rows))
        elif name in (*TIMES, "rt_ms", "channel") or (
            OTHER_COLUMN.fullmatch(name) and not name.startswith(PREFIX)
        ):
            cells.require(given, cells.numbers(given), signed=name != "isi_ms")
            columns[name] = cells.numbers(rows)
        elif name in ("cue", "event"):
            columns[name] = _names(cells, stored.get("events", []) if name == "event" else [])
        elif name in (*_TEXT, *SETTING_COLUMNS, *stored.get("text", ())):
            columns[name] = cells.verbatim(rows)
        elif name:
            typed = cells.typed(rows)
            columns[name] = narrowed(typed[0]) if typed else cells.verbatim(rows)
    came = ~pd.isna(columns["event"])
    for name in ("isi_ms", "event_onset_ms", "event_duration_ms"):
        columns[name] = np.where(came, columns[name], np.nan)
    if 0 < (lacking := pd.isna(columns["cue"])).sum() < len(rows):
        raise parsed["cue"].at(rows[lacking][0]).refuse("this trial has no cue, and others do")
    return columns


def _names(cells: Cells, known: list[str]) -> np.ndarray:
    labels = Labels.of_cells([(cells, np.ones(len(cells.codes), bool))], cells.table.path)
    spelled = {label_key(name): name for name in known}
    # A label such as "none" is an event only if it was one when the table was made.
    channels = cells.parsed.get("channel") if cells.column.heading == "event" else None
    omissions = OMISSION_WORDS if channels else frozenset()
    if channels:
        omissions -= {label_key(text) for text in cells.texts[cells.codes[~channels.missing]]}
    names = labels.all_but(omissions - spelled.keys()) | spelled
    return np.array([names.get(label_key(text)) for text in cells.texts], object)[cells.codes]


def _about(parsed: ParsedTable, columns: dict[str, np.ndarray], stored: Mapping[str, Any]) -> About:
    def setting(name: str, known: Any) -> str:
        values = Counter(filter(None, columns.get(name, ["ms"])))
        if len(values) != 1:
            raise InputError(f"{parsed.table.path}: the column {name!r} must hold one value")
        check_known(name, value := next(iter(values)), known)
        return value

    came = ~pd.isna(columns["event"])
    if not came.any():
        raise InputError(f"{parsed.table.path}: no trial has an event")
    channels = pd.Series(columns.get("channel", np.zeros(len(came)))[came])
    seen = channels.groupby(columns["event"][came]).median().sort_values(kind="stable").index
    events = list(dict.fromkeys([*stored.get("events", ()), *seen]))
    known: dict[str, Any] = {
        field.name: stored[field.name] for field in fields(About) if field.name in stored
    }
    if not stored:
        people, groups = set(columns["participant"]), set(columns["group"])
        by = ["participant"] * (None not in people) + ["group"] * (len(groups) > len(people))
        in_bids = all(
            re.fullmatch(r"sub-[^/]+/(.+/)?sub-.+\.tsv", f or "") for f in set(columns["file"])
        )
        known = {"source": parsed.table.path.name, "bids": in_bids}
        known["by"] = {name: name for name in by if len(groups) > 1 or in_bids}
    for name in ("by", "keep"):
        known[name] = {k: column for k, column in known.get(name, {}).items() if column in columns}
    known |= {"unit": setting("unit", MS_PER_UNIT), "design": setting("design", DESIGNS)}
    known["events"] = events
    return About(**known)


def _with_options(table: TrialTable, options: TrialOptions) -> TrialTable:
    about, kept = table.about, np.ones(len(table), bool)
    for condition in conditions(options.where):
        if not (kept := kept & passing(table, condition)).any():
            raise InputError(f"no trial of {about.source} has {condition}")
    if not kept.all():
        table.ledger.rows_used = int(kept.sum())
        table.ledger.rows_left_out[REMOVED] = int((~kept).sum())
        spans = (np.flatnonzero(kept[run]) for run in table.runs)
        if cut := sum(np.ptp(own) + 1 - len(own) for own in spans if len(own)):
            note_gaps(int(cut))
        table = table.where(kept)
    by, keep = (
        getattr(about, name)
        | {n: table.column(n) for n in column_names(getattr(options, name), table.find)}
        for name in ("by", "keep")
    )
    if "run" in by and by["run"] == "run" and table.frame["session"].notna().all():
        by = {"session": "session"} | by
    for column in by.values():
        for trial in np.flatnonzero(pd.isna(table[column]))[:1]:
            raise InputError(f"{table.place(trial, column)}: this trial is in no group")
    keys = list(dict.fromkeys(["group", *by.values()]))
    group = table.frame.groupby(keys, sort=False).ngroup().to_numpy() + 1
    order = np.argsort(group, kind="stable")
    columns = {name: table[name][order] for name in table.frame} | {"group": group[order]}
    about = replace(about, by=by, keep=keep, time_scale=options.time_scale or about.time_scale)
    limit = (options.max_latency or np.inf) * MS_PER_UNIT[about.unit]
    columns["isi_ms"][(columns["isi_ms"] > limit) | options.no_latency] = np.nan
    if about.stream and group.max() > len(table.groups):
        # A fresh model has seen no stimulus to wait from.
        firsts = np.append(True, np.diff(columns["group"]) != 0)
        columns["isi_ms"][firsts & ~np.isnan(columns["onset_ms"])] = np.nan
    if about.design == "transitions":
        runs = build_table(columns, about, table.ledger).runs
        columns["cue"] = previous_stimuli(columns["event"], np.array([run.start for run in runs]))
    return build_table(columns, about, table.ledger)
