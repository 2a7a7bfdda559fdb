"""Writes CSV and TSV."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from meetcuda.storage.files import replacing

_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)[=+@-]")  # a signed number is none


def as_text(label: str) -> str:
    """A spreadsheet would run these as formulas. The apostrophe is its own sign for plain text."""
    return f"'{label}" if _FORMULA.match(label) else label


def from_text(cell: str) -> str:
    """Undoes `as_text`."""
    return cell[1:] if re.match(r"'[=+@-]", cell) else cell


def write_frame(path: Path, frame: Any, exact: bool = False) -> None:
    """A DataFrame, with n/a for what is missing. `exact` keeps every digit."""
    rows = zip(*(values.tolist() for _, values in frame.items()), strict=True)
    write_table(path, list(frame.columns), rows, "n/a", exact)


def write_table(
    path: Path,
    header: Sequence[str],
    rows: Iterable[Iterable[object]],
    missing: str = "nan",
    exact: bool = False,
) -> None:
    """Tabs for a .tsv file, else commas."""

    def shown(value: object) -> str:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return missing
        if isinstance(value, float):
            return repr(value).removesuffix(".0") if exact else f"{value:.10g}"
        return as_text(value) if isinstance(value, str) else str(value)

    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(shown, header))
        writer.writerows(map(shown, row) for row in rows)
