"""Puts a table's rows in the order in which they happened, and finds clocks that restart."""

import re
from itertools import pairwise

import numpy as np

from meetcuda.errors import option, warn
from meetcuda.lab.trials.columns import Cells
from meetcuda.lab.trials.rows import SourceRows
from meetcuda.storage.cells import column_key

TRIAL_COUNT = re.compile(r"(n|num)?trial(n|nr|no|num|number|idx|index|count|counter)?|.*thisn")
BLOCK = re.compile(r".*(block|run|session|round|phase|thisrep|repetition).*|ses|day|part|loop")
LEAST_ROWS_ON_A_CLOCK = 4
# Onsets that lie closer than this, once sorted, run from the start of each trial.
SHORTEST_TRIAL_MS = 50


def find_restarts(times: np.ndarray, starts: np.ndarray) -> list[int]:
    """Where a new clock begins, among rows in the file's order. `starts` marks those of trials.

    A file that is shuffled, or sorted by condition, steps back in time too, but on one clock.
    """
    back = np.flatnonzero(np.diff(times) < 0) + 1
    if len(back) > len(times) / LEAST_ROWS_ON_A_CLOCK:
        return []
    cuts = [0]
    for at in back:
        if min(at - cuts[-1], len(times) - at) >= LEAST_ROWS_ON_A_CLOCK:
            # Two rows on either side must agree, so that one misplaced row is no restart.
            end = min(times[at - 2 : at])
            if times[at] < (times[cuts[-1]] + end) / 2 and times[at + 1] < end:
                cuts.append(int(at))
    parts = [np.sort(times[a:b][starts[a:b]]) for a, b in pairwise([*cuts, len(times)])]
    if len(parts) == 1 or min(map(len, parts)) < 2:
        return []
    within = np.concatenate([np.diff(part) for part in parts])
    merged = np.diff(np.sort(np.concatenate(parts)))
    if not within.all():
        return []
    if not merged.all():
        return cuts[1:]
    # Laying two clocks over each other makes gaps that are shorter and less even than either's.
    as_long = np.mean(merged < 0.8 * within.min()) < 0.05
    return [] if as_long or np.log(merged).std() < 0.95 * np.log(within).std() else cuts[1:]


def on_each_clock(
    source: SourceRows, rows: np.ndarray, onsets: np.ndarray, starts: np.ndarray
) -> list[np.ndarray]:
    """An events file's rows, split where its clock restarts. The arrays cover the whole table."""
    timed = np.flatnonzero(~np.isnan(onsets[rows]))
    cuts = timed[find_restarts(onsets[rows[timed]], starts[rows[timed]])]
    source.findings.append(_by_onsets(len(cuts)))
    return np.split(rows, cuts)


def _by_onsets(restarts: int) -> str:
    return "Trials are in the order of their onsets." + (
        " A new run begins wherever the clock restarts." * bool(restarts)
    )


def in_trial_order(
    source: SourceRows, rows: np.ndarray, onsets: np.ndarray, latencies: np.ndarray
) -> list[np.ndarray]:
    """For a table with a row a trial: places in `rows`, in order, for each clock."""
    places, known = np.arange(len(rows)), ~np.isnan(onsets)
    counter = trial_counter(source, rows)
    counts = counter.numbers(rows) if counter else places
    counts_up = counter is not None and bool((np.diff(counts) > 0).all())
    if known.sum() > 1:
        cuts = places[known][find_restarts(onsets[known], known[known])]
        parts = np.split(places, cuts)
        if all((np.diff(onsets[part][known[part]]) > 0).all() for part in parts):
            source.findings.append(_by_onsets(len(cuts)))
            return parts
        parts = [part[np.argsort(onsets[part], kind="stable")] for part in parts]
        gaps = np.concatenate([np.diff(onsets[part]) for part in parts])
        least = max(SHORTEST_TRIAL_MS, np.median(np.nan_to_num(latencies)) / 2)
        spaced = known.all() and np.median(gaps) >= least and gaps.min() >= np.median(gaps) / 10
        if spaced and not counts_up:
            source.findings.append(_by_onsets(len(cuts)))
            return parts
        warn(
            f"{source.table.path}: the onsets neither rise from row to row nor put the trials in "
            "order; if they run from the start of each trial, name the recording's clock with "
            f"{option('onset_column')}"
        )
    order = _by_counts(source, rows, counter, counts) if counter else None
    if counter and order is not None:
        source.findings.append(f"Trials are in the order of {counter.column.heading!r}.")
        return [order]
    source.findings.append("Trials are in the order of the rows.")
    return [places]


def counters(source: SourceRows) -> list[Cells]:
    """The columns whose names say that they count trials."""
    columns = source.table.columns
    return [source[c] for c in columns if TRIAL_COUNT.fullmatch(column_key(c.name))]


def trial_counter(source: SourceRows, rows: np.ndarray) -> Cells | None:
    """Of those that number every one of these rows, the one with most values."""
    values = {cells: cells.numbers(rows) for cells in counters(source)}
    whole = [cells for cells, numbers in values.items() if (numbers == np.round(numbers)).all()]
    return max(whole, key=lambda cells: len(np.unique(values[cells])), default=None)


def _by_counts(
    source: SourceRows, rows: np.ndarray, counter: Cells, counts: np.ndarray
) -> np.ndarray | None:
    """None if the numbers repeat, and no block tells the repeats apart."""
    if len(np.unique(counts)) == len(counts):
        return np.argsort(counts, kind="stable")
    steps = np.diff(counts)
    for column in (c for c in source.table.columns if BLOCK.fullmatch(column_key(c.name))):
        codes, numbers = source[column].codes[rows], source[column].numbers(rows)
        if len(np.unique(np.c_[codes, counts], axis=0)) < len(rows):
            continue
        # Blocks that stand together keep their places, as their numbers may name conditions.
        together = np.count_nonzero(np.diff(codes)) < len(np.unique(codes))
        if together or not np.isnan(numbers).any():
            blocks = np.cumsum(np.diff(codes, prepend=0) != 0) if together else numbers
            return np.lexsort((counts, blocks))
    if np.mean(steps < 0) > 1 / LEAST_ROWS_ON_A_CLOCK and np.ptp(counts) > 10:
        warn(
            f"{source.table.path}: the numbers in {counter.column.heading!r} repeat and are out of "
            f"order, so the rows are taken as they stand; sort them, or use {option('by')}"
        )
    return None
