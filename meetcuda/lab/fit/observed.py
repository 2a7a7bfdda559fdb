"""What the people did on each trial, as it is fitted."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from meetcuda.errors import InputError
from meetcuda.lab.fit.options import FitOptions
from meetcuda.readers.labels import label_key
from meetcuda.readers.ledger import listing
from meetcuda.readers.responses import (
    count_presses,
    in_ms,
    labels_in,
    match_presses,
    numbers_in,
    press_delays,
    response_labels,
)
from meetcuda.readers.trial_table import TrialTable
from meetcuda.task.schedule import MS_PER_UNIT


class Observed(NamedTuple):
    """Each array has an entry for every trial of the table.

    Attributes:
        values: Log times, reports, or the numbers of choices; NaN if missing or out of range.
    """

    values: np.ndarray
    out_of_range: np.ndarray


def observe(table: TrialTable, fitting: FitOptions, event: str | None) -> Observed:
    """Without a response every trial counts."""
    none, name = np.zeros(len(table), bool), fitting.response
    if name is None:
        return Observed(np.zeros(len(table)), none)
    missing = tuple(",".join(fitting.missing or ()).split(","))
    if fitting.kind == "probability":
        return Observed(numbers_in(table, table.column(name), missing), none)
    if labels := response_labels(table, name):
        target = event if fitting.kind == "rt" else None
        presses = match_presses(table, labels, target, in_ms(fitting.rt_range, table))
        count_presses(table, presses)
        if fitting.kind == "choice":
            return Observed(_choices(presses.name, name, event), none)
        times = press_delays(table, presses, fitting.rt_from) / MS_PER_UNIT[table.about.unit]
    elif fitting.kind == "choice":
        return Observed(_choices(labels_in(table, table.column(name), missing), name, event), none)
    else:
        times = numbers_in(table, table.column(name), missing)
        _note_deadline(times, name)
    least, greatest = fitting.rt_range or (0, math.inf)
    outside = (times <= 0) | (times < least) | (times > greatest)
    return Observed(np.log(np.where(outside, np.nan, times)), outside)


def _note_deadline(times: np.ndarray, name: str) -> None:
    values, counts = np.unique(times[times > 0], return_counts=True)
    if len(values) > 20 and counts[-1] >= max(3, 3 * counts[-10:-1].max()):
        warnings.warn(
            f"{counts[-1]} times in {name!r} are exactly {values[-1]:g}, and none is longer; if "
            f"that marks a miss, add --missing {values[-1]:g}",
            stacklevel=1,
        )


def _choices(labels: np.ndarray, name: str, event: str | None) -> np.ndarray:
    given = ~pd.isna(labels)
    keys = np.array([label_key(label or "") for label in labels])
    options = sorted(set(keys[given]))
    if len(options) != 2:
        shown = listing(map(repr, dict.fromkeys(labels[given])), 12)
        raise InputError(f"a choice needs two values, and in {name!r} the labels are {shown}")
    chosen = label_key(event or "") if label_key(event or "") in options else options[1]
    return np.where(given, keys == chosen, math.nan)
