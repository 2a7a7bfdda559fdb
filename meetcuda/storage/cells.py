"""The one table reader: it finds the delimiter and the header, and says where a cell is wrong."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from meetcuda.errors import InputError, option
from meetcuda.limits import MAX_CELLS, MAX_COLUMNS, MAX_LINES, check_limit
from meetcuda.storage.notes import note
from meetcuda.storage.numbers import UNITS, as_ms, as_share, decimal_marks, parse_quantity
from meetcuda.storage.sheets import frame_lines, is_workbook, workbook_sheets
from meetcuda.storage.text import NUL, read_text
from meetcuda.task.blocks import check_event_name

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
        return f". If these look garbled, name the file's encoding with {option('encoding')}"
    return ""


def column_key(name: str) -> str:
    """The same for "trial_type", "Trial Type" and "trialType"."""
    return re.sub(r"[ _.-]", "", tidy(name).casefold())


class CellColumn(NamedTuple):
    position: int
    heading: str
    name: str
    """The heading without its unit."""
    unit: str


def parse_heading(position: int, heading: str) -> CellColumn:
    found = _UNIT_SUFFIX.fullmatch(heading)
    name, unit = (found[1] or found[3], (found[2] or found[4]).lower()) if found else ("", "")
    # In p(S) and isi(S), the S is an event.
    if unit not in UNITS or (name.lower() in ("p", "isi") and heading.endswith("(S)")):
        return CellColumn(position, heading, heading, "")
    return CellColumn(position, heading, name, UNITS[unit])


def columns_named(columns: Iterable[CellColumn], name: str) -> list[CellColumn]:
    """Those with this very name, or else those that differ from it only in case and spacing."""
    columns, key = list(columns), column_key(name)
    return (
        [c for c in columns if c.heading == tidy(name)]
        or [c for c in columns if c.name == tidy(name)]
        or [c for c in columns if key in (column_key(c.name), column_key(c.heading))]
    )


class Row(NamedTuple):
    number: int
    """As a spreadsheet or an editor counts, from 1."""
    cells: list[str]


@dataclass(frozen=True)
class CellTable:
    path: Path
    columns: list[CellColumn]
    rows: list[Row]
    delimiter: str
    guessed_encoding: bool
    sheet: str | None = None
    skipped: Mapping[str, int] = field(default_factory=dict)
    """How many lines under the header are no rows, by reason."""
    numeric: Sequence[CellColumn] | None = None
    """The columns that may show the decimal mark; all if None."""
    _found: dict[str, CellColumn | None] = field(default_factory=dict, repr=False, compare=False)

    def find(self, name: str) -> CellColumn | None:
        if name not in self._found:
            found = columns_named(self.columns, name)
            if len(found) > 1:
                raise InputError(f"{self.path} has {len(found)} columns named {name!r}")
            self._found[name] = found[0] if found else None
        return self._found[name]

    def column(self, name: str) -> CellColumn:
        if column := self.find(name):
            return column
        headings = ", ".join(column.heading for column in self.columns)
        raise InputError(
            f"{self.path} has no column {name!r}; it has {headings}{self.advice(headings)}"
        )

    def advice(self, shown: str) -> str:
        """What to add to a message that shows these labels, if they may be garbled."""
        return encoding_advice(shown, self.guessed_encoding)

    def cell(self, row: Row, column: CellColumn) -> "Cell":
        text = row.cells[column.position] if column.position < len(row.cells) else ""
        return Cell(self, row, column, text)

    @cached_property
    def shown_marks(self) -> set[str]:
        columns = self.columns if self.numeric is None else self.numeric
        return decimal_marks({self.cell(row, c).text for row in self.rows for c in columns})

    def label(self, text: str) -> str:
        """A name that will be shown. Only here does it matter which code page the file had."""
        check_event_name(text.replace(NUL, "\0"), "a cue or an event")
        if not self.guessed_encoding or text.isascii():
            return text
        advice = f"save the file as UTF-8, or name its encoding with {option('encoding')}"
        if re.search(r"\ufffd|[ÂÃ][^\x00-\x7f]|[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}", text):
            raise InputError(f"{text!r} is not in a Western code page; {advice}")
        note(f"{self.path}: read {text!r} as Windows-1252; if wrong, {advice}")
        return text


class Cell(NamedTuple):
    table: CellTable
    row: Row
    column: CellColumn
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


Headers = Sequence[Sequence[str]]
"""A header has all the columns of one of these. With none to go by, it is the row most like one."""


class NoHeaderError(InputError):
    """Nothing in a file or sheet is such a table."""


def read_table(
    path: Path, headers: Headers, encoding: str | None = None, sheet: str | None = None
) -> CellTable:
    """Read the table under the first row that has all the columns of one of `headers`."""
    return read_tables(path, headers, encoding, sheet)[0][0]


def read_tables(
    path: Path, headers: Headers, encoding: str | None = None, sheet: str | None = None
) -> tuple[list[CellTable], list[str]]:
    """A text file's table, or a workbook's tables and the names of its other sheets."""
    if not is_workbook(path):
        text = read_text(path, encoding)
        check_limit(f"lines in {path}", max(map(text.content.count, "\r\n")), MAX_LINES)
        check_limit(f"cells in {path}", max(map(text.content.count, DELIMITERS)), MAX_CELLS)
        splits = ((d, _tidied(path, _lines(path, text.content, d))) for d in DELIMITERS)
        return [_under_header(path, splits, headers, text.guessed)], []
    tables, others, errors = [], [], []
    for name, lines in workbook_sheets(path, sheet):
        try:
            rows = _tidied(path, enumerate(lines or (), 1))
            tables.append(replace(_under_header(path, [("\t", rows)], headers), sheet=name))
        except InputError as error:
            others.append(name)
            if lines is not None:
                errors.append(error)
            if not (tables or isinstance(error, NoHeaderError)):
                raise
    if not tables:
        raise max(errors, key=lambda error: len(str(error)), default=InputError(f"{path} is empty"))
    full = [t for t in tables if any(len(h) > 1 and all(map(t.find, h)) for h in headers)]
    full = full or sorted(tables, key=lambda table: -len(table.columns))
    return full, others + [t.sheet or "" for t in tables if t.sheet not in [f.sheet for f in full]]


def frame_table(frame: Any, name: Path, headers: Headers) -> CellTable:
    """A pandas DataFrame as a table. Its rows are counted from 0, as by iloc."""
    lines = enumerate(frame_lines(frame), -1)
    rows = (Row(number, [tidy(cell) or "n/a" for cell in line]) for number, line in lines)
    return _under_header(name, [("\t", rows)], headers, has_comments=False)


def _under_header(
    path: Path,
    splits: Iterable[tuple[str, Iterator[Row]]],
    headers: Headers,
    guessed: bool = False,
    has_comments: bool = True,
) -> CellTable:
    """One name alone is weak evidence, as a title may be just that. So it counts last."""
    widest: list[str] = []
    weak: list[tuple[int, tuple[list[CellColumn], Iterable[Row], str]]] = []
    for delimiter, rows in splits:
        top = list(islice(rows, HEADER_WITHIN_ROWS))
        for place, row in enumerate(top):
            # NumPy and MNE write their header as a comment, the last before the data.
            if (comment := _is_comment(row)) and all(map(_is_comment, top[place + 1 : place + 2])):
                continue
            cells = [row.cells[0].lstrip("# "), *row.cells[1:]] if comment else row.cells
            columns = [parse_heading(*heading) for heading in enumerate(cells)]
            keys = {column_key(name) for c in columns for name in (c.name, c.heading)}
            met = [names for names in headers if keys.issuperset(map(column_key, names))]
            candidate = columns, chain(top[place + 1 :], rows), delimiter
            if any(len(names) > 1 for names in met):
                return _checked(path, *candidate, guessed, has_comments)
            if met or not headers:
                weak.append((len(cells) if met else _names_in(cells, top[place + 1 :]), candidate))
            widest = max(widest, row.cells, key=len)
    if weak:
        _, best = max(weak, key=lambda scored: scored[0])
        return _checked(path, *best, guessed, has_comments)
    if not widest:
        raise NoHeaderError(f"{path} is empty")
    wanted = ", or ".join(
        " and ".join(map(repr, names)) for names in dict.fromkeys(map(tuple, headers))
    )
    shown = ", ".join(widest)[:200]
    raise NoHeaderError(
        f"{path} has no header with {wanted}; it has {shown!r}" + encoding_advice(shown, guessed)
    )


def _names_in(cells: list[str], below: list[Row]) -> int:
    """Headings differ from each other, are no numbers, and do not come again in their columns."""
    rows = [row.cells for row in below if row.cells != cells]
    again = {cell for row in rows for cell, other in zip(cells, row, strict=False) if cell == other}
    return sum(bool(re.match(r"\W*[^\W\d]", cell)) for cell in set(cells) - again)


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("# ") or (len(row.cells) == 1 and row.cells[0][0] == "#")


def _lines(path: Path, content: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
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
            yield number, raw
    except csv.Error as error:
        raise InputError(f"{path}, row {last_line + 1}: {error}") from None


def _tidied(path: Path, lines: Iterable[tuple[int, list[str]]]) -> Iterator[Row]:
    """Without empty rows, or empty cells at the end."""
    for number, raw in lines:
        while raw and not raw[-1]:
            raw.pop()
        if len(raw) > MAX_COLUMNS:
            check_limit(f"columns in {path}, row {number},", len(raw), MAX_COLUMNS)
        cells = [tidy(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _checked(
    path: Path,
    columns: list[CellColumn],
    rows: Iterable[Row],
    delimiter: str,
    guessed: bool,
    has_comments: bool,
) -> CellTable:
    headings, kept, skipped = [column.heading for column in columns], [], Counter[str]()
    for row in rows:
        if has_comments and _is_comment(row):
            skipped["holding a comment"] += 1
        elif row.cells == headings:
            skipped["repeating the header"] += 1
        else:
            kept.append(row)
    table = CellTable(path, columns, kept, delimiter, guessed, skipped=skipped)
    if not table.rows:
        raise NoHeaderError(f"{table.path} has a header but no rows")
    for row in table.rows:
        if len(row.cells) > len(table.columns):
            hint = " (a decimal comma needs quotes here)" if table.delimiter == "," else ""
            if len({other.cells[0] for other in kept}) == len(kept):
                hint += "; if the first cells are R's row names, write it with row.names = FALSE"
            raise InputError(
                f"{table.path}, row {row.number}, column {len(row.cells)}: {row.cells[-1]!r} "
                f"has no heading{hint}"
            )
    return table
