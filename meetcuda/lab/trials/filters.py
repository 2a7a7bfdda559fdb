"""The conditions of `where` and `fit_where`."""

import operator
import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from meetcuda.errors import InputError, located, option
from meetcuda.lab.trials.columns import Cells
from meetcuda.lab.trials.ledger import counted
from meetcuda.lab.trials.options import entries
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.storage.cells import MISSING, tidy
from meetcuda.storage.notes import note
from meetcuda.storage.numbers import parse_quantity
from meetcuda.storage.sheets import cell_text
from meetcuda.storage.spellings import label_key

_CONDITION = re.compile(r"(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.*)")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def column_names(given: Any, exists: Callable[[str], object]) -> list[str]:
    """Commas separate names, unless there is a column with that very name."""
    pieces = ([text] if exists(text) else text.split(",") for text in entries("columns", given))
    return list(dict.fromkeys(tidy(name) for names in pieces for name in names))


class Condition(NamedTuple):
    column: str
    relation: str
    value: str

    def __str__(self) -> str:
        return "".join(self)

    def of_numbers(self, numbers: np.ndarray) -> np.ndarray:
        with located(self):
            return _ORDERS[self.relation](numbers, float(parse_quantity(self.value)[0]))

    def of_keys(self, keys: Iterable[str]) -> np.ndarray:
        patterns = [label_key(tidy(piece)) for piece in (self.value, *re.split("[,|]", self.value))]
        # However a file spells what is missing, any of the spellings picks it.
        patterns += [""] if MISSING.intersection(patterns) else []
        matches = [key in patterns or any(fnmatchcase(key, p) for p in patterns) for key in keys]
        return np.array(matches, bool) != (self.relation == "!=")

    def of_cells(self, cells: Cells, judged: np.ndarray) -> np.ndarray:
        """For each row. Only those that are still `judged` must hold a number."""
        if self.relation not in _ORDERS:
            return self.of_keys(cells.keys)[cells.codes]
        cells.require_numbers(np.flatnonzero(judged & ~cells.missing))
        return self.of_numbers(cells.numbers(np.arange(len(judged))))


def conditions(given: Any, name: str = "where") -> list[Condition]:
    found = []
    for text in entries("conditions", given):
        if not (parts := _CONDITION.fullmatch(text)):
            raise InputError(f"{option(name)} takes COLUMN=VALUE, not {text!r}")
        found.append(Condition(parts[1], parts[2], tidy(parts[3])))
    return found


def passing(table: TrialTable, condition: Condition) -> np.ndarray:
    """True for each trial that meets the condition."""
    values = table[column := table.column(condition.column)]
    if condition.relation not in _ORDERS:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        keys = ("" if pd.isna(v) else label_key(cell_text(v)) for v in distinct.tolist())
        return condition.of_keys(keys)[codes]
    if values.dtype == object:
        raise InputError(f"{condition} needs numbers, and the column {column!r} holds text")
    return condition.of_numbers(values)


def note_gaps(
    labels: np.ndarray, passes: Iterable[np.ndarray], removed: np.ndarray, runs: list[np.ndarray]
) -> None:
    """The participant saw the trials that were `removed` from among the rows of these runs.

    Args:
        labels: A code for each row that could be a trial, and -1 for the others.
        passes: For each condition, the rows that meet it.
    """
    rows = np.flatnonzero(labels >= 0)
    for met in passes:
        rows = rows[met[rows]] if _are_screens(labels[rows], met[rows]) else rows
    spans = [np.searchsorted(rows[removed[rows]], [r.min(), r.max()]) for r in runs if len(r)]
    if count := sum(end - start for start, end in spans):
        note(
            f"{option('where')} removed {counted(count, 'trial')} from among the others, so the "
            f"model never sees them; to only leave them out of a fit, use {option('fit_where')}"
        )


def _are_screens(labels: np.ndarray, met: np.ndarray) -> bool:
    """Whether a condition picks one of each trial's rows: the others only repeat its label."""
    kept = np.flatnonzero(met)
    if np.count_nonzero(np.diff(kept) > 1) <= max(2, len(kept) / 2):
        return False
    # The label then changes only where a trial begins, which is always as far from the row picked.
    changes = kept[0] + 1 + np.flatnonzero(np.diff(labels[kept[0] : kept[-1] + 1]))
    after = np.searchsorted(kept, changes)
    regular = min(len(set(kept[side] - changes)) for side in (after, after - 1)) <= 1
    return regular and len(set(after)) == len(after)


def waits_across(
    kept: np.ndarray, breaks: np.ndarray, isi: np.ndarray, onsets: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """The latencies of a stream's `kept` stimuli, each from the last one that is left.

    Args:
        kept: Rising places in the other arrays, all in one run.
        breaks: The stimuli that no latency reaches across: a run's first, and any that has none.
    """
    waits = isi[kept]
    for n in np.flatnonzero((np.diff(kept, prepend=-1) > 1) & ~np.isnan(waits + onsets[kept])):
        last, this = kept[n - 1], kept[n]
        if n and not breaks[last + 1 : this].any():
            waits[n] = round(float(onsets[this] - (onsets[last] + lengths[last])), 6)
        elif n or not breaks[this]:
            waits[n] = np.nan
    return waits
