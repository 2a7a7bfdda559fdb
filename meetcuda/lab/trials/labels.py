"""A column's labels, and picking and merging them by name or by pattern."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from fnmatch import fnmatchcase
from itertools import islice
from typing import Any

import numpy as np
from rapidfuzz.distance import OSA

from meetcuda.errors import InputError
from meetcuda.lab.trials.columns import Cells
from meetcuda.lab.trials.options import entries
from meetcuda.storage import spellings
from meetcuda.storage.cells import Cell, tidy
from meetcuda.storage.notes import note
from meetcuda.storage.spellings import MAX_COMPARED, Names, label_key, letters_of, shown_label

OMISSION_WORDS = frozenset({"none", "omission", "omitted"})
MAX_SHOWN = 12
# A code such as S 53 is always one digit from another. It is only likely a typo if it is rare.
RARE = 2
# A label of this length that stands within another, as in "oddball_hit", is likely meant too.
SHORTEST_WITHIN = 5


def patterns(wanted: Any, keys: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each pattern, after the name that it is merged under or "". A label is never split."""

    def split(text: str, separator: str) -> list[str]:
        return [text] if label_key(tidy(text)) in keys else text.split(separator)

    for entry in (piece for given in entries("labels", wanted) for piece in split(given, ",")):
        *name, alternatives = entry.split("=", 1) if len(split(entry, "=")) > 1 else [entry]
        yield from ((tidy("".join(name)), pattern) for pattern in split(alternatives, "|"))


def matching(pattern: str, keys: Collection[str]) -> list[str]:
    """The keys that a label or a pattern stands for. A label as it is wins over a pattern."""
    if (key := label_key(tidy(pattern))) in keys:
        return [key]
    return sorted(label for label in keys if fnmatchcase(label, key))


class Labels:
    """The labels in some cells. The first spelling of each is the one shown."""

    def __init__(self, columns: Iterable[tuple[Cells, np.ndarray]], source: object) -> None:
        """Each column comes with a mask of the rows that count."""
        self.source = source
        self.first: dict[str, Cell] = {}
        self.counts: Counter[str] = Counter()
        for cells, mask in columns:
            rows = np.flatnonzero(mask & ~cells.missing)
            self.counts.update(cells.keys[cells.codes[rows]])
            for row in rows[np.sort(np.unique(cells.codes[rows], return_index=True)[1])]:
                self.first.setdefault(cells.keys[cells.codes[row]], cells.at(row))

    def __str__(self) -> str:
        cells = list(self.first.values())
        listing = ", ".join(repr(cell.text) for cell in cells[:MAX_SHOWN])
        advice = cells[0].table.advice(listing) if cells else "none"
        return f"the labels are {listing}{' and more' if cells[MAX_SHOWN:] else ''}{advice}"

    def pick(self, wanted: Any) -> Names:
        """From a list of labels, of patterns, and of NAME=PATTERN|PATTERN."""
        names: Names = {}
        for merged, pattern in patterns(wanted, self.first):
            if not (keys := matching(pattern, self.first)):
                raise InputError(f"{self.source} has no row labelled {pattern!r}; {self}")
            for key in keys:
                name = merged or shown_label(self.first[key])
                if names.setdefault(key, name) != name:
                    raise InputError(
                        f"{self.first[key].text!r} would count as both {names[key]!r} and {name!r}"
                    )
        return names

    def all_but(self, excluded: Collection[str]) -> Names:
        return spellings.distinct_names({k: c for k, c in self.first.items() if k not in excluded})

    def note_near_misses(self, used: Collection[str]) -> None:
        """A mistyped label is not picked, which would quietly turn its trial into an omission."""
        # Comparing every pair would take minutes where each row has a label of its own.
        commonest = [key for key, _ in self.counts.most_common() if key in used][:MAX_COMPARED]
        meant = [(key, letters_of(key), re.sub(r"\d", "", key)) for key in sorted(commonest)]
        unused = (key for key in self.first if key not in used and key not in OMISSION_WORDS)
        misses = ((key, label) for key in unused if (label := self._meant(key, meant)))
        for key, label in islice(misses, MAX_SHOWN):
            cell = self.first[key]
            note(f"{cell.place}: {cell.text!r} is not read as {self.first[label].text!r}")

    def _meant(self, key: str, meant: list[tuple[str, str, str]]) -> str | None:
        letters, words = letters_of(key), re.sub(r"\d", "", key)
        for label, its_letters, its_words in meant if letters else ():
            if self.counts[key] > RARE and words == its_words:
                continue
            typo = max(len(key), len(label)) > 1 and OSA.distance(key, label, score_cutoff=1) <= 1
            if typo or letters == its_letters or (len(label) >= SHORTEST_WITHIN and label in key):
                return label
        return None
