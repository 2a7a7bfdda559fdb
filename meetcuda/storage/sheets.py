"""Workbooks and DataFrames as rows of text, so that the one table reader serves them too."""

import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from meetcuda.errors import InputError, check_known
from meetcuda.limits import MAX_CELLS, MAX_FILE_BYTES, check_limit
from meetcuda.storage.foreign import refuse_foreign
from meetcuda.storage.text import SPREADSHEET_MARKS

Lines = list[list[str]]


def is_workbook(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(4).startswith(SPREADSHEET_MARKS)
    except OSError:
        return False  # reading it as text will say why


def workbook_sheets(path: Path, sheet: str | None) -> Iterator[tuple[str, Lines | None]]:
    """Every sheet's name, with its lines unless another sheet is asked for."""
    from python_calamine import CalamineError, CalamineWorkbook

    refuse_foreign(path)
    try:
        check_limit(f"bytes in {path}", path.stat().st_size, MAX_FILE_BYTES)
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(entry.file_size for entry in archive.infolist())
            check_limit(f"unpacked bytes in {path}", unpacked, MAX_FILE_BYTES)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if sheet is not None:
            check_known("sheet", sheet, book.sheet_names)
        for name in book.sheet_names:
            if sheet not in (None, name):
                yield name, None
                continue
            cells = book.get_sheet_by_name(name)
            last_row, last_column = cells.end or (0, 0)
            check_limit(f"cells in {path}", (last_row + 1) * (last_column + 1), MAX_CELLS)
            yield name, _as_text(cells.to_python(skip_empty_area=False))
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is a spreadsheet or an archive that cannot be read: {error}"
        ) from None


def frame_lines(frame: Any) -> Lines:
    """A named index counts as a column."""
    check_limit("cells in the DataFrame", frame.size, MAX_CELLS)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    # A float32 0.1 must not become 0.10000000149.
    narrow = {name: str for name, kind in frame.dtypes.items() if str(kind).lower() == "float32"}
    values = frame.astype(narrow).astype(object).where(frame.notna(), None)
    return _as_text([frame.columns, *values.itertuples(index=False)])


def _as_text(rows: Iterable[Iterable[Any]]) -> Lines:
    return [[cell_text(value) for value in row] for row in rows]


def cell_text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(float(value))
    if hasattr(value, "total_seconds"):
        return f"{value.total_seconds()!r} s"
    return "" if value is None else str(value)
