"""The conditions of `where` and `fit_where`."""

import operator
import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from meetcuda.errors import InputError, located, option, warn
from meetcuda.lab.trials.columns import Cells
from meetcuda.lab.trials.ledger import counted
from meetcuda.lab.trials.options import entries
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.storage.cells import tidy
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

    @property
    def is_numeric(self) -> bool:
        return self.relation in _ORDERS

    def of_numbers(self, numbers: np.ndarray) -> np.ndarray:
        with located(self):
            return _ORDERS[self.relation](numbers, float(parse_quantity(self.value)[0]))

    def of_texts(self, texts: Iterable[str]) -> np.ndarray:
        patterns = [label_key(tidy(piece)) for piece in (self.value, *re.split("[,|]", self.value))]
        matches = [
            key in patterns or any(fnmatchcase(key, pattern) for pattern in patterns)
            for key in map(label_key, texts)
        ]
        return np.array(matches, bool) != (self.relation == "!=")

    def of_cells(self, cells: Cells, judged: np.ndarray) -> np.ndarray:
        """For each row. Only those that are still `judged` must hold a number."""
        if not self.is_numeric:
            return self.of_texts(cells.texts)[cells.codes]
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
    if not condition.is_numeric:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        texts = ("n/a" if pd.isna(value) else cell_text(value) for value in distinct.tolist())
        return condition.of_texts(texts)[codes]
    if values.dtype == object:
        raise InputError(f"{condition} needs numbers, and the column {column!r} holds text")
    return condition.of_numbers(values)


def note_gaps(trials: int) -> None:
    warn(
        f"{option('where')} removed {counted(trials, 'trial')} from among the others, so the model "
        f"never sees them; to only leave them out of a fit, use {option('fit_where')}"
    )
