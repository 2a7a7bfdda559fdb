"""Schedules from TOML, or from a table with a row for each block."""

import re
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from decimal import Decimal
from itertools import groupby
from pathlib import Path
from typing import Any

from meetcuda.errors import InputError, check_known, located, warn
from meetcuda.limits import MAX_BLOCKS, MAX_EVENTS, check_limit
from meetcuda.model.parameters import Parameters
from meetcuda.storage.cells import Cell, CellColumn, CellTable, NoHeaderError, Row, read_table, tidy
from meetcuda.storage.numbers import as_ms, as_share, parse_quantity, parse_ranges
from meetcuda.storage.spellings import Names, distinct_names, label_key
from meetcuda.storage.text import read_toml
from meetcuda.task.blocks import Block, Cue, Latency
from meetcuda.task.interventions import Intervention
from meetcuda.task.schedule import Schedule, check_latency

_EVENT_COLUMN = re.compile(r"(p|isi)(?:[ _.-]+(.+)|\s*\((.+)\))", re.IGNORECASE)


def read_blocks(path: Path, p: Parameters) -> Schedule | None:
    """None unless the file is plainly one of blocks."""
    if path.suffix.lower() == ".toml":
        return _from_toml(path, p)
    try:
        table = read_table(path, [["trials"]])
    except NoHeaderError:
        return None
    names_events = any(_EVENT_COLUMN.fullmatch(column.name) for column in table.columns)
    return blocks_from_table(table, p) if names_events and not table.find("isi") else None


def _schedule(blocks: tuple[Block, ...], path: Path) -> Schedule:
    """The channels are sorted, so that the order of a file's columns changes no result."""
    events = sorted(
        {event for block in blocks for cue in block.by_cue.values() for event in cue.p},
        key=lambda e: (e.casefold(), e),
    )
    cues = sorted({name for block in blocks for name in block.cues or ()})
    return Schedule(blocks, path.stem, tuple(events), cues=tuple(cues))


def blocks_from_table(table: CellTable, p: Parameters) -> Schedule:
    check_limit(f"blocks in {table.path}", len(table.rows), MAX_BLOCKS)
    names: dict[str, str] = {}
    columns: dict[str, dict[str, CellColumn]] = {"p": {}, "isi": {}}
    for column in table.columns:
        if found := _EVENT_COLUMN.fullmatch(column.name):
            with located(f"{table.path}, column {column.heading!r}"):
                name = table.label(tidy(found[2] or found[3]))
            # Headings may come in any case, and p_a means the paper's A.
            name = names.setdefault(name.casefold(), name.upper() if len(name) == 1 else name)
            if columns[found[1].lower()].setdefault(name, column) != column:
                raise InputError(f"{table.path} has two columns named {column.heading!r}")
    if not names:
        raise InputError(f"{table.path} has no columns for an event, such as p_A and isi_A")
    check_limit(f"events in {table.path}", len(names), MAX_EVENTS)
    for kind, name in ((kind, name) for kind in columns for name in names.values()):
        if name not in columns[kind]:
            raise InputError(f"{table.path} has no column {f'{kind}_{name}'!r}")
    if named := [name for name in Parameters.model_fields if table.find(name)]:
        warn(f"{table.path}: the column {named[0]!r} is ignored; a block's parameters need TOML")
    numeric = [*columns["p"].values(), *columns["isi"].values(), table.find("share")]
    table = replace(table, numeric=list(filter(None, numeric)))
    blocks = [_block(table, row, columns["p"], columns["isi"], p) for row in table.rows]
    if (cue := table.find("cue")) and (number := table.find("block")):
        rows = groupby(
            zip(table.rows, blocks, strict=True), lambda pair: table.cell(pair[0], number).text
        )
        first: dict[str, Cell] = {}
        for cell in (table.cell(row, cue) for row in table.rows):
            if not cell.missing:
                first.setdefault(label_key(cell.text), cell)
        spellings = distinct_names(first)
        blocks = [_with_cues(table, cue, spellings, list(group)) for _, group in rows]
    elif cue:
        warn(
            f"{table.path}: the column {cue.heading!r} is ignored; to interleave cues, add a "
            "column 'block' that says which rows belong together"
        )
    with located(table.path):
        return _schedule(tuple(blocks), table.path)


def _with_cues(
    table: CellTable, column: CellColumn, spellings: Names, rows: list[tuple[Row, Block]]
) -> Block:
    """One block from a row for each of its cues."""
    cues: dict[str, Cue] = {}
    trials, shares = rows[0][1].trials, table.find("share")
    for row, block in rows:
        name, share = table.cell(row, column), shares and table.cell(row, shares)
        if name.missing:
            raise name.refuse("this row names no cue")
        if (shown := spellings[label_key(name.text)]) in cues:
            raise name.refuse(f"{name.text!r} stands twice in its block")
        if block.trials != trials:
            raise table.cell(row, table.column("trials")).refuse(
                "every row of a block must give the whole block's trials; a column 'share' "
                "divides them"
            )
        given = share.share() if share and not share.missing else None
        cues[shown] = Cue(block.p, block.isi, given)
    with located(f"{table.path}, row {rows[0][0].number}"):
        return Block(trials=trials, cues=cues)


def _block(
    table: CellTable,
    row: Row,
    shares: dict[str, CellColumn],
    times: dict[str, CellColumn],
    p: Parameters,
) -> Block:
    probability, isi = {}, {}
    for event in shares:
        share, latency = table.cell(row, shares[event]), table.cell(row, times[event])
        probability[event] = 0.0 if share.missing and latency.missing else share.share()
        if probability[event] > 0 or not latency.missing:
            isi[event] = _latency(latency, p)
    trials = table.cell(row, table.column("trials")).whole_number()
    with located(f"{table.path}, row {row.number}"):
        return Block(probability, isi, trials)


def _latency(cell: Cell, p: Parameters) -> Latency:
    """One of `30`, `30 | 90` and `30: 70% | 90: 30%`."""
    options = [option.pieces(":") for option in cell.pieces("|")]
    latencies = [option[0].ms() for option in options]
    with located(cell.place):
        for ms in latencies:
            check_latency("the latency", ms, p)
    if all(len(option) == 1 for option in options):
        return latencies if len(latencies) > 1 else latencies[0]
    if any(len(option) != 2 for option in options) or len(set(latencies)) < len(latencies):
        raise cell.refuse("write several latencies as 30 | 90, or as 30: 70% | 90: 30%")
    unitless = cell.column._replace(unit="")
    shares = [option[1]._replace(column=unitless).share() for option in options]
    return dict(zip(latencies, shares, strict=True))


def _from_toml(path: Path, p: Parameters) -> Schedule:
    document = read_toml(path)
    with located(path):
        for key in document:
            check_known("key", key, ("block", "blocks"))
        tables = document.get("block", document.get("blocks"))
        if len(document) != 1 or not isinstance(tables, list):
            raise InputError("write each block under its own [[block]]")
        blocks = []
        for number, entry in enumerate(tables, 1):
            with located(f"block {number}"):
                blocks.append(_toml_block(entry))
        schedule = _schedule(tuple(blocks), path)
        schedule.check_fits(p)
        return schedule


_BLOCK_KEYS = ("trials", "params", "intervention", "interventions")


def _toml_block(entry: Any) -> Block:
    if isinstance(entry, Mapping) and "cues" in entry:
        _check_keys(entry, ("cues", *_BLOCK_KEYS))
        if not isinstance(entry["cues"], Mapping):
            raise InputError("write each cue under its own [block.cues.NAME]")
        cues = {}
        for name, cue in entry["cues"].items():
            with located(f"cue {name}"):
                cues[name] = _toml_cue(cue, "share")
        statistics: dict[str, Any] = {"cues": cues}
    else:
        only = _toml_cue(entry, *_BLOCK_KEYS)
        statistics = {"p": only.p, "isi": only.isi}
    interventions: list[Intervention] = []
    for given in (entry[key] for key in ("intervention", "interventions") if key in entry):
        for one in given if isinstance(given, list) else [given]:
            with located(f"intervention {len(interventions) + 1}"):
                interventions.append(_toml_intervention(one))
    trials = _typed(entry.get("trials", Block.trials), _as_count, "")
    return Block(
        trials=trials, params=entry.get("params"), interventions=interventions, **statistics
    )


def _toml_intervention(entry: Any) -> Intervention:
    _check_keys(entry, tuple(field.name for field in fields(Intervention)))
    values = dict(entry)
    if isinstance(neurons := values.get("neurons"), str) and neurons.strip()[:1].isdigit():
        values["neurons"] = parse_ranges(neurons, "neurons")
    if isinstance(values.get("window_ms"), list):
        values["window_ms"] = [_typed(ms, as_ms, "ms") for ms in values["window_ms"]]
    return Intervention(**values)


def _toml_cue(entry: Any, *other_keys: str) -> Cue:
    _check_keys(entry, ("p", "isi", *other_keys))
    for key in ("p", "isi"):
        if not isinstance(entry.get(key), Mapping):
            raise InputError(f"{key} must be a table by event, such as {key} = {{ A = ... }}")
    probability = {event: _typed(value, as_share, "") for event, value in entry["p"].items()}
    isi = {event: _toml_latency(value) for event, value in entry["isi"].items()}
    return Cue(probability, isi, _typed(entry.get("share"), as_share, ""))


def _check_keys(entry: Any, known: tuple[str, ...]) -> None:
    if not isinstance(entry, Mapping):
        raise InputError(f"{entry!r} is not a table")
    for key in entry:
        check_known("key", key, known)


def _as_count(value: Decimal, unit: str) -> int:
    # "1.000" may well mean a thousand, so a decimal mark is not taken.
    if unit or value.as_tuple().exponent != 0:
        raise InputError(f"trials is {value}{unit}; it must be a whole number, in digits alone")
    return int(value)


def _toml_latency(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {_typed(ms, as_ms, "ms"): _typed(q, as_share, "") for ms, q in value.items()}
    if isinstance(value, list):
        return [_typed(ms, as_ms, "ms") for ms in value]
    return _typed(value, as_ms, "ms")


def _typed(value: Any, convert: Callable[[Decimal, str], float], default_unit: str) -> Any:
    """Text such as "80%" or "30 ms" as a number. `Block` judges anything else."""
    if not isinstance(value, str):
        return value
    number, unit = parse_quantity(value)
    return convert(number, unit or default_unit)
