"""A program: the table of constant segments that a kernel runs. A task writes it."""

from enum import IntEnum, IntFlag
from typing import Any

import numpy as np


class Column(IntEnum):
    """A row's fields; `Row` in csrc/layout.h explains each."""

    STEPS = 0
    FLAGS = 1
    INPUTS = 2
    TEACHER = 3
    GATE = 4
    RESTORE = 5
    LABEL = 6
    WHEN_AT = 7
    WHAT_AT = 8
    PROBE_AT = 9


class Flag(IntFlag):
    LEARN = 1
    DEFER = 2
    AVERAGE = 4
    MARK = 8
    READ_IDENTITY = 16
    LEARN_IDENTITY = 32


CUE_SHIFT = 8
"""The flags' bits from here up count the cue whose readouts a row uses."""
CUE = 1
"""The cue's bit among the inputs. The channels' stimuli follow it."""
NOT_LOGGED = -1


def rows(count: int = 1, **columns: Any) -> np.ndarray:
    """(count, 10) rows with the named columns set. Left alone, a row does nothing."""
    table = np.zeros((count, len(Column)), np.int32)
    table[:, Column.WHEN_AT :] = NOT_LOGGED
    for name, values in columns.items():
        table[:, Column[name.upper()]] = values
    return table


def side_by_side(tables: list[np.ndarray]) -> np.ndarray:
    """One program for a batch, (networks, rows, 10). Shorter tables end in rows that do nothing."""
    program = np.empty((len(tables), max(map(len, tables)), len(Column)), np.int32)
    for padded, table in zip(program, tables, strict=True):
        padded[: len(table)], padded[len(table) :] = table, rows()
    return program
