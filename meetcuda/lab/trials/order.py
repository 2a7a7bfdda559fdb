"""The order in which a table's rows happened. Theirs stands unless all the evidence agrees."""

import re
from itertools import pairwise

import numpy as np

from meetcuda.errors import option
from meetcuda.lab.trials.columns import Cells
from meetcuda.lab.trials.rows import SourceRows
from meetcuda.storage.cells import column_key
from meetcuda.storage.notes import note

TRIAL_COUNT = re.compile(r"(n|num)?trial(n|nr|no|num|number|idx|index|count|counter)?|.*thisn")
BLOCK = re.compile(r".*(block|run|session|round|phase|thisrep|repetition).*|ses|day|part|loop")
# Unlike `block_type`, these name a stretch of time.
_BLOCK_COUNT = re.compile(
    r"(n|num|thisn?)?(block|run|ses|session|round|phase|repetition|day|part|loop)s?"
    r"(n|nr|no|num|number|id|idx|index|count|counter|name|thisn)?|.*thisrepn"
)
# A column with such a name cannot reorder the rows, but it can speak for their order.
_WITNESS = re.compile(
    r"(?!.*(resp|response|reaction)time)"
    r".*(onset|offset|start|stop|clock|elapsed|time|date|sample|order|count|trial|thisn).*"
    r"|(live)?row|seq|sequence|position|presentation"
)
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d:\d\d.*")
LEAST_ROWS_ON_A_CLOCK = 4


def on_each_clock(
    source: SourceRows, rows: np.ndarray, onsets: np.ndarray, starts: np.ndarray
) -> list[np.ndarray]:
    """An events file's rows, split where its clock restarts. The arrays cover the whole table."""
    timed = rows[~np.isnan(onsets[rows])]
    cuts, trials = _restarts(source, timed, onsets[timed], starts[timed]), timed[starts[timed]]
    order = np.lexsort((onsets[trials], np.searchsorted(timed[cuts], trials, "right")))
    if witness := _witness(source, trials, order, restarts=0):
        _note_dispute(source, source[source.options.onset_column], witness)
        back = np.flatnonzero(np.diff(onsets[timed]) < 0) + 1
        before = trials[:-1][np.diff(onsets[trials]) < 0]
        cuts = back[np.searchsorted(timed[back], before, "right")]
    source.findings.append(_by_onsets(len(cuts)))
    return np.split(rows, np.searchsorted(rows, timed[cuts]))


def in_trial_order(
    source: SourceRows, rows: np.ndarray, clock: Cells | None, onsets: np.ndarray, least_ms: float
) -> list[np.ndarray]:
    """For a table with a row a trial: places in `rows`, in order, for each clock."""
    places, known = np.arange(len(rows)), np.flatnonzero(~np.isnan(onsets))
    orders: dict[Cells, np.ndarray] = {}
    cuts = known[:0]
    if clock and len(known) > 1:
        found = known[_restarts(source, rows[known], onsets[known], known >= 0)]
        if (order := _by_clock(onsets, np.split(places, found), least_ms)) is not None:
            orders[clock], cuts = order, found
    whole = [cells for cells in counters(source) if not (cells.numbers(rows) % 1 > 0).any()]
    orders |= {c: order for c in whole if (order := _by_counts(c, rows)) is not None}
    for counter in [] if orders else whole:
        _note_disorder(counter, counter.numbers(rows[~np.isnan(counter.numbers(rows))]))

    judge = next(iter(orders), None)
    if mover := next((c for c, order in orders.items() if (order != places).any()), None):
        restarts = 0 if mover is clock else len(rows) // LEAST_ROWS_ON_A_CLOCK
        others = (c for c, order in orders.items() if (order != orders[mover]).any())
        if witness := next(others, None) or _witness(source, rows, orders[mover], restarts):
            _note_dispute(source, mover, witness)
            judge = None
    if judge and judge is clock:
        source.findings.append(_by_onsets(len(cuts)))
    else:
        ground = repr(judge.column.heading) if judge else "the rows"
        source.findings.append(f"Trials are in the order of {ground}.")
    places = orders[judge] if judge else places
    if clock not in orders and (np.diff(onsets[places][np.isin(places, known)]) <= 0).any():
        note(
            f"{source.table.path}: the onsets neither rise from row to row nor put the trials in "
            "order; if they run from the start of each trial, name the recording's clock with "
            f"{option('onset_column')}"
        )
    return np.split(places, cuts)


def counters(source: SourceRows) -> list[Cells]:
    return _named(source, TRIAL_COUNT)


def _named(source: SourceRows, pattern: re.Pattern[str]) -> list[Cells]:
    return [source[c] for c in source.table.columns if pattern.fullmatch(column_key(c.name))]


def _by_onsets(restarts: int) -> str:
    restarting = " A new run begins wherever the clock restarts." if restarts else ""
    return f"Trials are in the order of their onsets.{restarting}"


def _note_dispute(source: SourceRows, one: Cells, other: Cells) -> None:
    note(
        f"{source.table.path}: {one.column.heading!r} and {other.column.heading!r} disagree on "
        "the order of the trials, so the rows' order stands; if that is wrong, sort the rows"
    )


def _note_disorder(counter: Cells, counts: np.ndarray) -> None:
    repeat, back = len(np.unique(counts)) < len(counts), _steps_back(counts)
    if (np.ptp(counts) > 10 and back > len(counts) / LEAST_ROWS_ON_A_CLOCK) if repeat else back:
        note(
            f"{counter.table.path}: the numbers in {counter.column.heading!r} "
            f"{'repeat' if repeat else 'have blanks'} and are out of order, so the rows are taken "
            f"as they stand; sort them, or use {option('by')}"
        )


def _steps_back(values: np.ndarray) -> int:
    return int((np.diff(values[~np.isnan(values)]) < 0).sum())


def _stand_together(codes: np.ndarray) -> bool:
    return int(np.count_nonzero(np.diff(codes))) < len(np.unique(codes))


def _witness(
    source: SourceRows, rows: np.ndarray, order: np.ndarray, restarts: int
) -> Cells | None:
    """A clock or count that runs forward through the rows, and would not in this order.

    Args:
        restarts: How often it may start again. None may, if the order is that of the onsets.
    """
    if (np.diff(order) > 0).all():
        return None
    for cells in _named(source, _BLOCK_COUNT):
        codes, numbers = cells.codes[rows], cells.numbers(rows)
        goes_back = _steps_back(numbers[order]) > _steps_back(numbers)
        if _stand_together(codes) and (goes_back or not _stand_together(codes[order])):
            return cells
    for cells in (source[column] for column in source.table.columns):
        values = cells.numbers(rows)
        if all(map(_TIMESTAMP.fullmatch, texts := cells.texts[cells.codes[rows]])):
            values = np.unique(texts, return_inverse=True)[1].astype(float)
        steps, back = np.diff(values[~np.isnan(values)]), _steps_back(values)
        if (steps > 0).sum() <= len(rows) / 2 or back > restarts or cells is source.latencies:
            continue
        # Whatever its name, a clock has even steps, unlike a sorted measure, and not all are 1.
        is_clock = len(steps) >= 10 and steps.min() >= np.median(steps) / 10 and (steps != 1).any()
        is_named = _WITNESS.fullmatch(column_key(cells.column.name))
        if (is_named or (is_clock and restarts)) and _steps_back(values[order]) > back:
            return cells
    return None


def _by_clock(onsets: np.ndarray, parts: list[np.ndarray], least_ms: float) -> np.ndarray | None:
    """None if the onsets are not those of successive trials."""
    if all((np.diff(onsets[part][~np.isnan(onsets[part])]) > 0).all() for part in parts):
        return np.concatenate(parts)
    parts = [part[np.argsort(onsets[part], kind="stable")] for part in parts]
    gaps = np.concatenate([np.diff(onsets[part]) for part in parts])
    spaced = np.median(gaps) >= least_ms and gaps.min() >= np.median(gaps) / 10
    return np.concatenate(parts) if spaced else None


def _by_counts(counter: Cells, rows: np.ndarray) -> np.ndarray | None:
    """None if a number is missing, or if they repeat and no block tells the repeats apart."""
    if np.isnan(counts := counter.numbers(rows)).any():
        return None
    if len(np.unique(counts)) == len(counts):
        return np.argsort(counts, kind="stable")
    for column in counter.table.columns:
        if not BLOCK.fullmatch(key := column_key(column.name)):
            continue
        codes, numbers = counter.parsed[column].codes[rows], counter.parsed[column].numbers(rows)
        if len(np.unique(np.c_[codes, counts], axis=0)) < len(rows):
            continue
        # Blocks that stand together keep their places, as their numbers may name conditions.
        if _stand_together(codes):
            return np.lexsort((counts, np.cumsum(np.diff(codes, prepend=0) != 0)))
        if _BLOCK_COUNT.fullmatch(key) and not np.isnan(numbers).any():
            return np.lexsort((counts, numbers))
    return None


def _restarts(
    source: SourceRows, rows: np.ndarray, times: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The places in `rows` at which a new clock begins. `starts` marks the trials' first rows.

    A step back in time between blocks is judged first, as each block's own rows may be sorted.
    """
    blocks = [cells.codes[rows] for cells in _named(source, _BLOCK_COUNT)]
    changes = [np.diff(codes) != 0 for codes in blocks if _stand_together(codes)]
    cuts = np.flatnonzero(np.any(changes, axis=0) & (np.diff(times) < 0)) + 1
    cuts = _unless_one_clock(source, rows, times, starts, cuts)
    parts = np.split(np.arange(len(rows)), cuts)
    within = [own[_fresh_starts(source, rows[own], times[own], starts[own])] for own in parts]
    return np.sort(np.concatenate([cuts, *within]))


def _fresh_starts(
    source: SourceRows, rows: np.ndarray, times: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    back = np.flatnonzero(np.diff(times) < 0) + 1
    cuts = [0]
    for at in back if len(back) <= len(times) / LEAST_ROWS_ON_A_CLOCK else ():
        if min(at - cuts[-1], len(times) - at) >= LEAST_ROWS_ON_A_CLOCK:
            # Two rows on either side must agree, so that one misplaced row is no restart.
            end = min(times[at - 2 : at])
            if times[at] < (times[cuts[-1]] + end) / 2 and times[at + 1] < end:
                cuts.append(int(at))
    return _unless_one_clock(source, rows, times, starts, np.array(cuts[1:], int))


def _unless_one_clock(
    source: SourceRows, rows: np.ndarray, times: np.ndarray, starts: np.ndarray, cuts: np.ndarray
) -> np.ndarray:
    """A file that is shuffled, or sorted by condition, steps back in time too, but on one clock."""
    parts = [np.sort(times[a:b][starts[a:b]]) for a, b in pairwise([0, *cuts, len(times)])]
    one = len(parts) == 1 or min(map(len, parts)) < 2 or _fit_one_clock(source, rows[starts], parts)
    return cuts[:0] if one else cuts


def _fit_one_clock(source: SourceRows, rows: np.ndarray, parts: list[np.ndarray]) -> bool:
    """Laying two clocks over each other makes gaps that are shorter and less even than either's."""
    within = np.concatenate([np.diff(part) for part in parts])
    merged = np.diff(np.sort(np.concatenate(parts)))
    if not (within.all() and merged.all()):
        return not within.all()
    shorter = (merged < 0.8 * np.quantile(within, 0.05)).sum()
    if shorter <= (len(rows) - max(map(len, parts))) / 10:
        return True
    # A file that was sorted has a column that it was sorted by.
    columns = (source[c].codes[rows] for c in source.table.columns)
    was_sorted = any(len(parts) <= len(set(c)) < len(c) / 2 and _stand_together(c) for c in columns)
    evener = np.log(merged).std() < 0.95 * np.log(within).std()
    # The more trials two clocks have, the closer the closest two of them fall.
    return was_sorted and evener and merged.min() > np.median(merged) / max(5, len(rows) / 16)
