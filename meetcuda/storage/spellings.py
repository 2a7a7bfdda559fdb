"""When two spellings in a table are one label."""

import re
import unicodedata
from collections.abc import Mapping
from itertools import islice

from meetcuda.errors import located
from meetcuda.storage.cells import Cell
from meetcuda.storage.notes import note

MAX_COMPARED = 80
"""Lookalikes are sought for so many labels, which is more than a design has cues and events."""
Names = dict[str, str]
"""The name under which each label counts, by the label's key."""


def label_key(text: str) -> str:
    """Case does not matter, and 1.0 is 1."""
    key = text.casefold()
    return key.partition(".")[0] if key.endswith("0") and re.fullmatch(r"-?\d+\.0+", key) else key


def letters_of(label: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", label))


def shown_label(cell: Cell) -> str:
    with located(cell.place):
        return cell.table.label(cell.text)


def distinct_names(first: Mapping[str, Cell]) -> Names:
    """From each key's first cell. Sorting keeps the channels apart from the order of trials."""
    names = {key: shown_label(first[key]) for key in sorted(first)}
    spellings: dict[str, str] = {}
    for key in (key for key in islice(names, MAX_COMPARED) if re.search(r"[^\W\d]{2}", key)):
        if (other := spellings.setdefault(letters_of(key), key)) != key:
            note(f"{first[key].place}: {names[key]!r} is not read as {names[other]!r}")
    return names
