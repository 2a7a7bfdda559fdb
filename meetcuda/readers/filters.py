"""`--where`, and lists of columns."""

import operator
import re
from collections.abc import Callable
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from meetcuda.errors import InputError, located
from meetcuda.readers.labels import Labels, label_key
from meetcuda.readers.numbers import parse_quantity
from meetcuda.readers.options import entries
from meetcuda.readers.table import Cell, Table, tidy

_CONDITION = re.compile(r"(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.*)")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def column_names(given: Any, table: Table) -> list[str]:
    """Commas separate names, unless the table has a column with that very name."""
    whole = entries("columns", given)
    return list(
        dict.fromkeys(
            tidy(name)
            for text in whole
            for name in ([text] if table.find(text) else text.split(","))
        )
    )


def filtered(table: Table, conditions: Any) -> Table:
    for condition in entries("conditions", conditions):
        if not (found := _CONDITION.fullmatch(condition)):
            raise InputError(f"--where takes COLUMN=VALUE, not {condition!r}")
        column = table.column(found[1])
        cells = [table.cell(row, column) for row in table.rows]
        with located(f"--where {condition}"):
            passes = _test(found[2], tidy(found[3]))
        rows = [cell.row for cell in cells if passes(cell)]
        if not rows:
            raise InputError(f"no row of {table.path} has {condition}; {Labels(cells, table.path)}")
        table = replace(table, rows=rows, unfiltered=table.unfiltered or table)
    return table


def _test(relation: str, value: str) -> Callable[[Cell], bool]:
    if relation in _ORDERS:
        bound, _ = parse_quantity(value)
        return lambda cell: not cell.missing and _ORDERS[relation](cell.quantity()[0], bound)
    patterns = [label_key(tidy(piece)) for piece in (value, *re.split(r"[,|]", value))]

    def matches(cell: Cell) -> bool:
        key = label_key(cell.text)
        return key in patterns or any(fnmatchcase(key, pattern) for pattern in patterns)

    return lambda cell: matches(cell) != (relation == "!=")
