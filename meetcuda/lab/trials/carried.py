"""The user's own columns, with a typed value for each trial."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from meetcuda.lab.trials.columns import Cells
from meetcuda.lab.trials.identity import Piece
from meetcuda.lab.trials.rows import SourceRows
from meetcuda.lab.trials.trial_table import narrowed, users_column
from meetcuda.storage.cells import CellColumn, column_key

FileColumn = tuple[Cells, np.ndarray, np.ndarray]
"""A table's column, the rows of its trials, and those trials' places among all."""


def carried_columns(pieces: Sequence[Piece]) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Each column, and the units that cells gave. A value is its event's row's, else its cue's."""
    by_source, count = defaultdict(list), 0
    for piece in pieces:
        places = np.arange(count, count := count + len(piece))
        by_source[piece.source].append([piece.trials["row"], piece.trials["cue_row"], places])
    parts: dict[str, list[FileColumn]] = {}
    for source, own in by_source.items():
        rows, cue_rows, places = np.hstack(own)
        for heading, column in _headings(source, list(parts)).items():
            cells = source[column]
            chosen = np.where(cells.missing[rows], cue_rows, rows)
            parts.setdefault(heading, []).append((cells, chosen, places))
    columns = {}
    units: dict[str, str] = {}
    for heading, own_parts in parts.items():
        columns[users_column(heading)], unit = _typed(own_parts, count)
        units |= {users_column(heading): unit} if unit else {}
    return columns, units


def _headings(source: SourceRows, known: Sequence[str]) -> dict[str, CellColumn]:
    """A heading that an earlier file spelled a little differently names the same column."""
    columns = source.table.columns
    repeats = Counter(column.heading for column in columns)
    alike = {column_key(heading): heading for heading in known if heading not in repeats}
    headings = {}
    for column in columns:
        heading = column.heading
        if repeats[heading] > 1 or not heading:
            heading = f"{heading} (column {column.position + 1})".strip()
        if heading not in known:
            heading = alike.pop(column_key(heading), heading)
        if column.heading or not source[column].missing.all():
            headings[heading] = column
    return headings


def _typed(parts: Sequence[FileColumn], count: int) -> tuple[np.ndarray, str]:
    """Numbers if every file has them in one unit, and else the text as it stands."""
    typed = [cells.typed(rows) for cells, rows, _ in parts]
    units = {found[1] for found in typed if found and not np.isnan(found[0]).all()}
    numeric = all(typed) and len(units) <= 1
    values = np.full(count, math.nan) if numeric else np.full(count, None)
    for (cells, rows, places), found in zip(parts, typed, strict=True):
        values[places] = found[0] if found and numeric else cells.verbatim(rows)
    return (narrowed(values), "".join(units)) if numeric else (values, "")
