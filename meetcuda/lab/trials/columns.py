"""Reads each column of a table once: its labels, its missing cells, its numbers and their unit."""

import math
import re
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from meetcuda.errors import InputError
from meetcuda.storage.cells import MISSING, Cell, CellColumn, CellTable
from meetcuda.storage.numbers import decimal_marks, parse_quantity
from meetcuda.storage.spellings import Names, label_key

NO_RESPONSE = frozenset(
    {"none", "-", "--", "[]", ".", "miss", "missed", "timeout", "no response", "no_response"}
)
_PLAIN = re.compile(r"-?[0-9]{1,15}|-?[0-9]{1,9}(\.[0-9]{1,19})")
_LIST_OF_ONE = re.compile(r"\[ ?([^,\[\]]+?) ?\]")
_LONGEST_EXACT = 15
EVERY_ROW = slice(None)


class Quantities(NamedTuple):
    """For each distinct text. Both numbers are rounded once, from its decimal digits."""

    values: np.ndarray
    thousandfold: np.ndarray
    units: np.ndarray
    problems: dict[int, str]


class Cells:
    """One column. Wherever `rows` are asked for, they are places in the table's rows.

    Attributes:
        texts: The distinct texts, in order of first appearance.
        codes: Each row's place among them.
    """

    def __init__(self, parsed: "ParsedTable", column: CellColumn) -> None:
        self.parsed, self.table, self.column = parsed, parsed.table, column
        at = column.position
        cells = [row.cells[at] if at < len(row.cells) else "" for row in self.table.rows]
        self.codes, self.texts = pd.factorize(np.array(cells, object))

    def at(self, row: int) -> Cell:
        return self.table.cell(self.table.rows[row], self.column)

    def first(self, rows: np.ndarray) -> Cell | None:
        return self.at(rows[0]) if len(rows) else None

    @cached_property
    def missing(self) -> np.ndarray:
        return self.keys[self.codes] == ""

    @property
    def empty(self) -> np.ndarray:
        return self.texts[self.codes] == ""

    @cached_property
    def keys(self) -> np.ndarray:
        """Each text as a label, or "" if it is missing. Beside "ba", "na" is a label too."""
        keys = ["" if text.lower() in MISSING else label_key(text) for text in self.texts]
        if "na" in self.texts and any(key.isalpha() and len(key) == 2 for key in keys):
            keys[list(self.texts).index("na")] = "na"
        return np.array(keys, object)

    def looked_up(self, names: Names, rows: np.ndarray | slice = EVERY_ROW) -> np.ndarray:
        """None where a row's label has no name."""
        return np.array([names.get(key) for key in self.keys[self.codes[rows]]], object)

    def is_in(self, keys: Collection[str], rows: np.ndarray | slice = EVERY_ROW) -> np.ndarray:
        return np.array([key in keys for key in self.keys[self.codes[rows]]], bool)

    @cached_property
    def shown_marks(self) -> set[str]:
        if any("," in text for text in self.texts):
            return decimal_marks(self.texts)
        return next(filter(None, (decimal_marks([t]) for t in self.texts if "." in t)), set())

    @cached_property
    def _quantities(self) -> Quantities:
        # Where this column leaves 1,200 open, the other times may show the decimal mark.
        shown = self.shown_marks or self.parsed.marks_of_times
        marks = shown or {"," if self.table.delimiter == ";" else "."}
        values, thousandfold = np.full((2, len(self.texts)), math.nan)
        units, problems = np.full(len(self.texts), "", object), {}
        for code, text in enumerate(self.texts):
            if (plain := _PLAIN.fullmatch(text)) and (not plain[1] or marks == {"."}):
                values[code], thousandfold[code] = float(text), float(f"{text}e3")
                continue
            try:
                listed = _LIST_OF_ONE.fullmatch(text)
                value, units[code] = parse_quantity(
                    listed[1] if listed else text, marks, sure=bool(shown)
                )
                values[code], thousandfold[code] = float(value), float(1000 * value)
            except InputError as error:
                problems[code] = str(error)
        return Quantities(values, thousandfold, units, problems)

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """NaN where a cell is missing or is no number."""
        return self._quantities.values[self.codes[rows]]

    def own_units(self, rows: np.ndarray) -> np.ndarray:
        return self._quantities.units[self.codes[rows]]

    def require_numbers(self, rows: np.ndarray) -> np.ndarray:
        numbers = self.numbers(rows)
        if len(unread := rows[np.isnan(numbers)]):
            raise self.at(unread[0]).refuse(self._quantities.problems[self.codes[unread[0]]])
        return numbers

    def ms(self, rows: np.ndarray, unit: str) -> np.ndarray:
        """Each in its own unit, else the heading's, else this one. NaN where there is no time."""
        units = self.own_units(rows)
        units = np.where(units == "", self.column.unit or unit, units)
        ms = np.where(units == "s", self._quantities.thousandfold[self.codes[rows]], math.nan)
        return np.where(units == "ms", self.numbers(rows), ms)

    def require(self, rows: np.ndarray, ms: np.ndarray, signed: bool = False) -> np.ndarray:
        """These rows' times, if each is one."""
        self.require_numbers(rows)
        if cell := self.first(rows[np.isnan(ms)]):
            raise cell.refuse(f"{cell.text} is not a time")
        if not signed and (cell := self.first(rows[ms < 0])):
            raise cell.refuse(f"{cell.text!r} is negative")
        return ms

    def verbatim(self, rows: np.ndarray) -> np.ndarray:
        """None where a cell is missing."""
        return only(self.texts[self.codes[rows]], ~self.missing[rows])

    def typed(self, rows: np.ndarray) -> tuple[np.ndarray, str] | None:
        """The numbers and the unit that their cells give; None if these rows hold text."""
        present = rows[~(self.missing | self.is_in(NO_RESPONSE))[rows]]
        if len(present) == 0:
            return (self.numbers(rows), "") if self.missing[rows].all() else None
        texts = self.texts[np.unique(self.codes[present])]
        if any(map(_is_code, texts)) or np.isnan(self.numbers(present)).any():
            return None
        units = {unit or self.column.unit for unit in set(self.own_units(present))}
        if len(units) == 1:
            return self.numbers(rows), units.pop()
        if not units <= {"s", "ms"}:
            return None
        unit = self.column.unit or "s"
        return self.ms(rows, unit) / (1000 if unit == "s" else 1), unit


def only(texts: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """None in place of those that are not kept."""
    return np.where(kept, texts, np.array(None))


def _is_code(text: str) -> bool:
    """007 is a name, and so is a number too long to keep all its digits."""
    if text[:1] == "0":
        return text[1:2].isdigit()
    return len(text) > _LONGEST_EXACT and text.isdigit()


class ParsedTable:
    """A table whose columns are each read when they are first asked for.

    Args:
        times: The names of the columns that hold times, if the table has them.
    """

    def __init__(self, table: CellTable, times: Iterable[str | None] = ()) -> None:
        self.table, self._times = table, [name for name in times if name]
        self._cells: dict[CellColumn, Cells] = {}

    def __len__(self) -> int:
        return len(self.table.rows)

    def __getitem__(self, name: str | CellColumn) -> Cells:
        column = name if isinstance(name, CellColumn) else self.table.column(name)
        if column not in self._cells:
            self._cells[column] = Cells(self, column)
        return self._cells[column]

    def get(self, name: str | None) -> Cells | None:
        return self[name] if name and self.table.find(name) else None

    @cached_property
    def marks_of_times(self) -> set[str]:
        return {mark for n in self._times if (cells := self.get(n)) for mark in cells.shown_marks}
