"""Writes the table of trials, and takes it back, perhaps mended in pandas or R.

Its visible cells are the truth. The sidecar or the attrs add only names and the ledger.
"""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.errors import InputError, check_known, option
from meetcuda.lab.trials import trial_table
from meetcuda.lab.trials.columns import Cells, ParsedTable
from meetcuda.lab.trials.filters import column_names, conditions, note_gaps, passing, waits_across
from meetcuda.lab.trials.labels import OMISSION_WORDS, Labels
from meetcuda.lab.trials.ledger import Ledger
from meetcuda.lab.trials.notes import note_contradictions
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.rows import REMOVED
from meetcuda.lab.trials.trial_table import (
    BIDS_PATH,
    TIMES,
    About,
    TrialTable,
    narrowed,
    users_column,
)
from meetcuda.limits import MAX_EVENTS, check_limit
from meetcuda.storage.cells import CellTable, Row, column_key, parse_heading
from meetcuda.storage.files import write_json
from meetcuda.storage.formats import TRIALS
from meetcuda.storage.sheets import cell_text
from meetcuda.storage.spellings import label_key
from meetcuda.storage.tables import from_text, write_frame
from meetcuda.task.schedule import MS_PER_UNIT

HEADER = ("group", "trial", "event", "isi_ms", "design")
"""The columns by which the table is known, unless it has so many of its others."""
ENOUGH_COLUMNS = 12
_STILL_APPLY = re.compile("by|keep|where|time_scale|no_latency|max_latency|sheet|encoding")
_TEXT = ("participant", "session", "file", "response", "unit", "design", BIDS_PATH)
Arrays = dict[str, np.ndarray]
_LENGTHS = ("isi_ms", "duration_ms", "event_duration_ms")


def is_stored(headings: Iterable[object]) -> bool:
    own = trial_table.OWN_COLUMNS.keys() & headings
    return own >= set(HEADER) or len(own) >= ENOUGH_COLUMNS


def headings_of(table: CellTable) -> list[str]:
    """A tool that restyles all headings, as to "Event Onset Ms", does not hide ours."""
    headings = [from_text(column.heading) for column in table.columns]
    keys = list(map(column_key, headings))
    if "event_onset_ms" not in headings and {"eventonsetms", "channel", "design"} <= set(keys):
        for name in (name for name in trial_table.OWN_COLUMNS if column_key(name) in keys):
            headings[keys.index(column_key(name))] = name
    return headings


def save_trials(table: TrialTable, path: Path) -> None:
    """A cell that had its unit keeps it."""
    frame = table.frame.copy()
    for name, unit in table.about.units.items():
        if not parse_heading(0, name).unit:
            frame[name] = [None if np.isnan(v) else f"{cell_text(v)} {unit}" for v in table[name]]
    write_frame(path, frame, exact=True)
    write_json(path.with_suffix(".json"), {"columns": table.described()} | table.to_frame().attrs)


def sidecar_of(path: Path) -> Mapping[str, Any]:
    try:
        stored = json.loads(path.with_suffix(".json").read_bytes())
    except OSError:
        return {}
    except ValueError:
        raise InputError(f"{path.with_suffix('.json')} is damaged; mend or delete it") from None
    return stored if isinstance(stored, dict) else {}


def from_stored(table: CellTable, attrs: Mapping[str, Any], options: TrialOptions) -> TrialTable:
    given = [f.name for f in fields(options) if getattr(options, f.name) != f.default]
    what = "a table from `meetcuda trials`, which is already read"
    if needless := [option(name) for name in given if not _STILL_APPLY.fullmatch(name)]:
        raise InputError(f"{table.path} is {what}; leave out {needless[0]}")
    if stored := attrs.get("meetcuda", {}):
        TRIALS.check(stored, table.path)
    rows = [Row(row.number, [from_text(cell) for cell in row.cells]) for row in table.rows]
    headings = [parse_heading(*pair)._replace(unit="") for pair in enumerate(headings_of(table))]
    parsed = ParsedTable(replace(table, rows=rows, columns=headings, _found={}), TIMES)
    if lacking := sorted({"event", "isi_ms", "design"} - {*headings_of(table), *stored}):
        raise InputError(f"{table.path} is {what}, and it needs its column {lacking[0]!r} back")
    columns, units = _columns(parsed, stored)
    numbers = pd.DataFrame({name: columns[name] for name in ("group", "trial")})
    if numbers.duplicated().any():  # joined tables, which `by` may tell apart
        names = column_names(options.by, parsed.table.find)
        by = [parsed[own if (own := users_column(n)) in columns else n].codes for n in names]
        numbers["group"] = columns["group"] = numbers.groupby(["group", *by]).ngroup().to_numpy()
    if len(twice := np.flatnonzero(numbers.duplicated())):
        problem = "its group has two trials with this number; give each person a group"
        raise parsed["trial"].at(twice[0]).refuse(f"{problem}, or use {option('by')}")
    order = np.lexsort((columns["trial"], columns["group"]))
    columns = {name: values[order] for name, values in columns.items()}
    ledger = Ledger(1, rows_read=len(order) + sum(table.skipped.values()), rows_used=len(order))
    ledger.rows_left_out.update(table.skipped)
    if "ledger" in attrs and stored.get("trials") == len(order) and not options.where:
        ledger = Ledger.from_json(attrs["ledger"])
    whole = TrialTable.build(columns, _about(table.path, columns, units, stored), ledger)
    note_contradictions(whole)
    return _with_options(whole, options)


def _columns(parsed: ParsedTable, stored: Mapping[str, Any]) -> tuple[Arrays, dict[str, str]]:
    """Each column's values, and the units of the user's."""
    rows, present = np.arange(len(parsed)), {c.heading: parsed[c] for c in parsed.table.columns}
    columns = {n: np.full(len(rows), np.nan if n in TIMES else None) for n in trial_table.COLUMNS}
    columns |= {"group": np.ones_like(rows), "run": np.ones_like(rows), "trial": rows}
    columns["row"] = np.array([row.number for row in parsed.table.rows])
    columns["file"][:], units, people = parsed.table.path.name, {}, columns["participant"]
    for name, cells in present.items():
        given = rows[~cells.missing]
        if name == "group" and len(given) == len(rows) and np.isnan(cells.numbers(rows)).any():
            columns[name], people = cells.codes + 1, cells.verbatim(rows)
        elif name in ("group", "trial", "run", "row"):
            columns[name] = narrowed(cells.require_numbers(rows))
        elif name in (*TIMES, "rt_ms", "channel") or trial_table.other_label(name):
            cells.require(given, cells.ms(given, "ms"), signed=name not in _LENGTHS)
            columns[name] = cells.ms(rows, "ms")
        elif name in ("cue", "event"):
            columns[name] = _names(cells, present, stored.get("events", []))
        elif name in (*_TEXT, *stored.get("text", ())) or not (typed := cells.typed(rows)):
            columns[name] = cells.verbatim(rows)
        else:
            columns[name] = narrowed(typed[0])
            units[name] = typed[1] or stored.get("units", {}).get(name)
    columns["participant"] = np.where(pd.isna(own := columns["participant"]), people, own)
    columns.pop("", None)  # R's row names, or the index of pandas
    for name in ("isi_ms", "event_onset_ms", "event_duration_ms"):
        columns[name] = np.where(pd.isna(columns["event"]), np.nan, columns[name])
    if 0 < (lacking := pd.isna(columns["cue"])).sum() < len(rows):
        raise parsed["cue"].at(rows[lacking][0]).refuse("this trial has no cue, and others do")
    # Earlier releases kept the paths of inherited runs in the sidecar.
    if places := stored.get("places"):
        runs = zip(columns["participant"], columns["session"], columns["run"], strict=True)
        paths = [places.get(f"{who}/{session or ''}/{run}") for who, session, run in runs]
        columns[BIDS_PATH] = np.where(pd.isna(paths), columns["file"], np.array(paths, object))
    return columns, {name: unit for name, unit in units.items() if unit}


def _names(cells: Cells, present: Mapping[str, Cells], events: Collection[str]) -> np.ndarray:
    spelled = {label_key(name): name for name in events if cells.column.heading == "event"}
    omissions = set(OMISSION_WORDS) - spelled.keys() if cells.column.heading == "event" else set()
    # "none" was modelled if it has a channel, and the files' own column has it on just these rows.
    for word in omissions & set(cells.keys):
        rows = cells.is_in([word])
        echoes = sum((other.is_in([word]) == rows).all() for other in present.values())
        if echoes > 1 and "channel" in present and not present["channel"].missing[rows].all():
            omissions.remove(word)
    labels = Labels([(cells, ~cells.missing)], cells.table.path)
    return cells.looked_up(labels.all_but(omissions) | spelled)


def _events(columns: Arrays, stored: Mapping[str, Any]) -> list[str]:
    """By their channels. An event that was typed into a few of another's rows comes last."""
    trials = pd.DataFrame({"event": columns["event"], "channel": columns.get("channel", np.nan)})
    events = trials.groupby("event")["channel"].agg(["median", "size"])
    events = events.sort_values("size", ascending=False, kind="stable")
    events["late"] = events["median"].duplicated() | events["median"].isna()
    seen = list(events.sort_values(["late", "median", "event"]).index)
    # An event that was asked for, and came in no trial, has no cell to show it.
    written, unseen = stored.get("events", []), stored.get("unseen", [])
    return written if [name for name in written if name not in unseen] == seen else seen


def _about(path: Path, columns: Arrays, units: dict[str, str], stored: Mapping[str, Any]) -> About:
    def setting(name: str, default: Any = None) -> Any:
        if len(values := set(pd.Series(columns.get(name, []), dtype=object).dropna())) > 1:
            raise InputError(f"{path}: the column {name!r} must hold one value")
        return values.pop() if values else default

    check_known("unit", unit := setting("unit", "ms"), MS_PER_UNIT)
    check_known("design", design := setting("design", stored.get("design")), trial_table.DESIGNS)
    scale = setting(trial_table.TIME_SCALE, stored.get("time_scale"))
    paths = set(columns.get(BIDS_PATH, columns["file"]))
    in_bids = all(re.fullmatch(r"sub-[^/]+/(.+/)?sub-.+\.tsv", file or "") for file in paths)
    by = {name: column for name, column in stored.get("by", {}).items() if column in columns}
    keep = {name: column for name, column in stored.get("keep", {}).items() if column in columns}

    def kinds(*names: str) -> int:
        return len(pd.DataFrame({name: columns[name] for name in names}).drop_duplicates()) or 1

    # The column `group` says who gets a fresh model. The other columns only name its groups.
    by = {name: column for name, column in by.items() if kinds("group", column) == kinds("group")}
    named = None not in columns["participant"] and kinds("group", "participant") == kinds("group")
    if in_bids or (named and not by and kinds("group") > 1):
        by = {"participant": "participant"} | by
    if kinds(*by.values()) < kinds("group", *by.values()):
        by["group"] = "group"
    known = {name: stored[name] for name in ("latency_column", "left_out") if name in stored}
    source, events = stored.get("source", path.name), _events(columns, stored)
    return About(source, events, unit, design, by, keep, scale, in_bids, units, **known)


def _selected(table: TrialTable, options: TrialOptions) -> np.ndarray:
    kept, passes = np.ones(len(table), bool), []
    for condition in conditions(options.where):
        passes.append(passing(table, condition))
        if not (kept := kept & passes[-1]).any():
            raise InputError(f"no trial of {table.about.source} has {condition}")
    if not kept.all():
        table.ledger.rows_used = int(kept.sum())
        table.ledger.rows_left_out[REMOVED] = int((~kept).sum())
        labels = pd.factorize(table["cue" if table.about.design == "events" else "event"])[0]
        note_gaps(labels, passes, ~kept, [r.start + np.flatnonzero(kept[r]) for r in table.runs])
    return np.flatnonzero(kept)


def _with_options(whole: TrialTable, options: TrialOptions) -> TrialTable:
    rows, about = _selected(whole, options), whole.about
    by = about.by | {name: whole.column(name) for name in column_names(options.by, whole.find)}
    keep = about.keep | {n: whole.column(n) for n in column_names(options.keep, whole.find)}
    if by.get("run") == "run" and whole.frame["session"].notna().all():
        by = {"session": "session"} | by
    for column in by.values():
        if len(lacking := rows[pd.isna(whole[column][rows])]):
            raise InputError(f"{whole.place(lacking[0], column)}: this trial is in no group")
    keys = list(dict.fromkeys(["group", *by.values()]))
    group = whole.frame.iloc[rows].groupby(keys, sort=False).ngroup().to_numpy() + 1
    rows = rows[np.argsort(group, kind="stable")]
    columns = {name: whole[name][rows] for name in whole.frame} | {"group": np.sort(group)}
    if not (came := set(columns["event"]) - {None}):
        raise InputError(f"{about.source}: no trial has an event")
    check_limit(f"kinds of event in {about.source}", len(came), MAX_EVENTS)
    events = [name for name in about.events if name in came or not options.where]
    scale = options.time_scale or about.time_scale
    about = replace(about, events=events, by=by, keep=keep, time_scale=scale)
    if about.stream:
        runs = TrialTable.build(columns, about, whole.ledger).runs
        breaks = whole.starts(*trial_table.RUN) | (whole.came & ~whole.timed)
        times = [whole[name] for name in ("isi_ms", "onset_ms", "duration_ms")]
        columns["isi_ms"] = np.concatenate([waits_across(rows[r], breaks, *times) for r in runs])
    limit = (options.max_latency or np.inf) * MS_PER_UNIT[about.unit]
    columns["isi_ms"][(columns["isi_ms"] > limit) | options.no_latency] = np.nan
    return TrialTable.build(columns, about, whole.ledger)
