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


def cut_rows(table: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each row before those of its `edges` (rows, any) that fall within it. No bit changes.

    Returns:
        The pieces, and for each the row that it came from and its first step in that row.
    """
    steps = table[:, Column.STEPS, None]
    inside = np.where((edges > 0) & (edges < steps), edges, 0)
    starts = np.sort(np.pad(inside, ((0, 0), (1, 0))), axis=1)
    whole, place = np.nonzero(np.diff(starts, axis=1, prepend=-1))
    pieces, first = table[whole], starts[whole, place]
    goes_on = np.append(whole[1:] == whole[:-1], False)
    pieces[:, Column.STEPS] = np.where(goes_on, np.roll(first, -1), steps[whole, 0]) - first
    for column in (Column.WHEN_AT, Column.PROBE_AT):
        pieces[:, column] += np.where(pieces[:, column] == NOT_LOGGED, 0, first)
    # What a row does at its end is left to its last piece.
    pieces[goes_on, Column.FLAGS] &= ~(Flag.MARK | Flag.READ_IDENTITY | Flag.LEARN_IDENTITY).value
    pieces[goes_on, Column.RESTORE], pieces[goes_on, Column.WHAT_AT] = 0, NOT_LOGGED
    return pieces, whole, first
