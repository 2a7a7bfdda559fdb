"""The one table reader: it finds the delimiter and the header, and says where a cell is wrong."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from meetcuda.errors import InputError
from meetcuda.limits import MAX_CELLS, MAX_COLUMNS, MAX_LINES, check_limit
from meetcuda.readers.numbers import UNITS, as_ms, as_share, decimal_marks, parse_quantity
from meetcuda.readers.text import read_text
from meetcuda.task.schedule import check_event_name

DELIMITERS = "\t;,"
HEADER_WITHIN_ROWS = 100
MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null"})
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\u00ad"))
_UNIT_SUFFIX = re.compile(
    r"(.+?)\s*[(\[]\s*(?:in )?(\w+|%)\s*[)\]]|(.+?)[ _](m?sec|ms|seconds|%)", re.I
)


def tidy(text: str) -> str:
    """Text with one form for each accent and no stray space."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def encoding_advice(shown: str, guessed: bool) -> str:
    if (guessed and not shown.isascii()) or re.search(r"\ufffd|[ÂÃÐÑ][^\x00-\x7f]", shown):
        return ". If these look garbled, name the file's encoding with --encoding"
    return ""


def column_key(name: str) -> str:
    """The same for "trial_type", "Trial Type" and "trialType"."""
    return re.sub(r"[ _.-]", "", tidy(name).casefold())


class Column(NamedTuple):
    position: int
    heading: str
    name: str
    """The heading without its unit."""
    unit: str


def _column(position: int, heading: str) -> Column:
    found = _UNIT_SUFFIX.fullmatch(heading)
    name, unit = (found[1] or found[3], (found[2] or found[4]).lower()) if found else ("", "")
    # In p(S) and isi(S), the S is an event.
    if unit not in UNITS or (name.lower() in ("p", "isi") and heading.endswith("(S)")):
        return Column(position, heading, heading, "")
    return Column(position, heading, name, UNITS[unit])


class Row(NamedTuple):
    number: int
    """As a spreadsheet or an editor counts, from 1."""
    cells: list[str]


@dataclass(frozen=True)
class Table:
    path: Path
    columns: list[Column]
    rows: list[Row]
    delimiter: str
    guessed_encoding: bool

    def find(self, name: str) -> Column | None:
        found = [column for column in self.columns if _is_named(column, name)]
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named {name!r}")
        return found[0] if found else None

    def column(self, name: str) -> Column:
        if column := self.find(name):
            return column
        headings = ", ".join(column.heading for column in self.columns)
        raise InputError(
            f"{self.path} has no column {name!r}; it has {headings}{self.advice(headings)}"
        )

    def advice(self, shown: str) -> str:
        """What to add to a message that shows these labels, if they may be garbled."""
        return encoding_advice(shown, self.guessed_encoding)

    def cell(self, row: Row, column: Column) -> "Cell":
        text = row.cells[column.position] if column.position < len(row.cells) else ""
        return Cell(self, row, column, text)

    @cached_property
    def shown_marks(self) -> set[str]:
        return decimal_marks({cell for row in self.rows for cell in row.cells})

    def label(self, text: str) -> str:
        """A name that will be shown. Only here does it matter which code page the file had."""
        check_event_name(text)
        if not self.guessed_encoding or text.isascii():
            return text
        advice = "save the file as UTF-8, or name its encoding with --encoding"
        if re.search(r"\ufffd|[ÂÃ][^\x00-\x7f]|[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}", text):
            raise InputError(f"{text!r} is not in a Western code page; {advice}")
        warnings.warn(
            f"{self.path}: read {text!r} as Windows-1252; if wrong, {advice}", stacklevel=1
        )
        return text


class Cell(NamedTuple):
    table: Table
    row: Row
    column: Column
    text: str

    @property
    def place(self) -> str:
        return f"{self.table.path}, row {self.row.number}, column {self.column.heading!r}"

    @property
    def missing(self) -> bool:
        return self.text.lower() in MISSING

    def refuse(self, problem: object) -> InputError:
        return InputError(f"{self.place}: {problem}")

    def pieces(self, separator: str) -> list["Cell"]:
        return [self._replace(text=piece.strip()) for piece in self.text.split(separator)]

    def quantity(self, default_unit: str = "", whole: bool = False) -> tuple[Decimal, str]:
        """The number, in its own unit, else its column's, else the default."""
        shown = self.table.shown_marks
        usual = "" if whole else "," if self.table.delimiter == ";" else "."
        try:
            value, unit = parse_quantity(self.text, shown or usual, sure=bool(shown))
        except InputError as error:
            raise self.refuse(error) from None
        return value, unit or self.column.unit or default_unit

    def share(self) -> float:
        quantity = self.quantity()
        try:
            return as_share(*quantity)
        except InputError as error:
            raise self.refuse(error) from None

    def ms(self, default_unit: str = "ms", signed: bool = False) -> float:
        quantity = self.quantity(default_unit)
        if quantity[0] < 0 and not signed:
            raise self.refuse(f"{self.text!r} is negative")
        try:
            return as_ms(*quantity)
        except InputError as error:
            raise self.refuse(error) from None

    def whole_number(self) -> int:
        value, unit = self.quantity(whole=True)
        if unit or value < 1 or value != int(value):
            raise self.refuse(f"{self.text!r} is not a whole number of at least 1")
        return int(value)


def _is_named(column: Column, name: str) -> bool:
    return column_key(name) in (column_key(column.name), column_key(column.heading))


def read_table(path: Path, headers: Sequence[Sequence[str]], encoding: str | None = None) -> Table:
    """Read the table under the first row that has all the columns of one of `headers`."""
    text = read_text(path, encoding)
    check_limit(f"lines in {path}", max(map(text.content.count, "\r\n")), MAX_LINES)
    check_limit(f"cells in {path}", max(map(text.content.count, DELIMITERS)), MAX_CELLS)
    widest: list[str] = []
    for delimiter in DELIMITERS:
        rows = _rows(path, text.content, delimiter)
        for row in islice(rows, HEADER_WITHIN_ROWS):
            columns = [_column(*heading) for heading in enumerate(row.cells)]
            if any(all(any(_is_named(c, n) for c in columns) for n in names) for names in headers):
                table = Table(path, columns, list(rows), delimiter, text.guessed)
                _check_rows(table)
                return table
            widest = max(widest, row.cells, key=len)
    if not widest:
        raise InputError(f"{path} is empty")
    wanted = ", or ".join(" and ".join(map(repr, names)) for names in headers)
    shown = ", ".join(widest)[:200]
    raise InputError(
        f"{path} has no header with {wanted}; it has {shown!r}"
        + encoding_advice(shown, text.guessed)
    )


def _rows(path: Path, content: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(
        io.StringIO(content, newline=None), delimiter=delimiter, skipinitialspace=True
    )
    last_line = 0
    try:
        for raw in reader:
            number, last_line = last_line + 1, reader.line_num
            # A quote that never closes swallows the rest of the file, delimiters and all.
            if raw and raw[-1].endswith("\n") and delimiter in raw[-1].partition("\n")[2]:
                raise InputError(f"{path}, row {number}: a quotation mark is never closed")
            while len(raw) > MAX_COLUMNS and not raw[-1]:
                raw.pop()  # a spreadsheet may pad its rows with thousands of empty cells
            check_limit(f"columns in {path}, row {number},", len(raw), MAX_COLUMNS)
            cells = [tidy(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (
                cells[0].startswith("# ") or (len(cells) == 1 and cells[0][0] == "#")
            ):
                yield Row(number, cells)
    except csv.Error as error:
        raise InputError(f"{path}, row {last_line + 1}: {error}") from None


def _check_rows(table: Table) -> None:
    if not table.rows:
        raise InputError(f"{table.path} has a header but no rows")
    for row in table.rows:
        if len(row.cells) > len(table.columns):
            hint = " (a decimal comma needs quotes here)" if table.delimiter == "," else ""
            raise InputError(
                f"{table.path}, row {row.number}, column {len(row.cells)}: {row.cells[-1]!r} "
                f"has no heading{hint}"
            )
