"""Warns of what was read without error, but looks wrong."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from meetcuda.errors import option, warn
from meetcuda.lab.trials.identity import PERSON
from meetcuda.lab.trials.ledger import counted
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.order import BLOCK, TRIAL_COUNT
from meetcuda.lab.trials.trial_table import PREFIX, TrialTable
from meetcuda.limits import MAX_CUES
from meetcuda.storage.cells import column_key

_CUE = re.compile(r"(?!.*(dur|time|frame|onset|offset|start|stop|rt$)).*cue.*")
SHORTEST_COUNT = 10


def warn_of_oddities(table: TrialTable, options: TrialOptions) -> None:
    named = [options.event_column, options.isi_column, options.cue_column]
    used = {*table.about.by.values(), *(table.find(name) for name in named if name)}
    keys = {c: column_key(c.removeprefix(PREFIX)) for c in table.users_columns if c not in used}
    notes = [*(list(_of_people(table, keys)) or _of_restarts(table, keys))]
    notes += [*_of_cues(table, keys), *_of_latencies(table, options), *_of_first_rows(table)]
    if (omitted := (~table.came).sum()) > len(table) / 2:
        notes.append(
            f"{omitted:,} of {len(table):,} trials are omissions; if that is wrong, check "
            f"{option('events')} and {option('where')}"
        )
    for note in notes:
        warn(note)


def _most_values(table: TrialTable, column: str) -> int:
    """Within the trials of one model."""
    return int(table.frame[column].groupby(table["group"]).nunique().max())


def _of_people(table: TrialTable, keys: dict[str, str]) -> Iterator[str]:
    for column, key in keys.items():
        if PERSON.fullmatch(key) and (count := _most_values(table, column)) > 1:
            heading = column.removeprefix(PREFIX)
            yield (
                f"the column {heading!r} has {count} values, and one model runs through them all; "
                f"for a model each, add {option('by', heading)}"
            )


def _of_restarts(table: TrialTable, keys: dict[str, str]) -> Iterator[str]:
    """A count or a clock that starts again may be another block, or another person."""
    # An inherited file serves several runs, each from its first row.
    within = ~table.starts("group", "file") & ~(
        table.starts("session", "run") & (np.diff(table["row"], prepend=0) <= 0)
    )
    restarts = {"the clock": within & table.starts("run")}
    for column, key in keys.items():
        if table[column].dtype != object and not BLOCK.fullmatch(key):
            steps = np.diff(table[column], prepend=0)
            back = within & (steps < 0)
            named = TRIAL_COUNT.fullmatch(key) and back.sum() <= within.sum() / 4
            counts = (steps[within] == 1).sum() >= (1 - 1 / SHORTEST_COUNT) * within.sum()
            if named and not back.any() and steps[within].any():
                return
            restarts |= (
                {f"the count in {column.removeprefix(PREFIX)!r}": back} if named or counts else {}
            )
    for what, back in ((what, back) for what, back in restarts.items() if back.any()):
        changing = [c for c in keys if _changes_only_at(table, c, back, within)]
        blocks = [c for c in changing if BLOCK.fullmatch(keys[c])]
        if blocks and _tells_apart(table, blocks, back | ~within):
            return
        suspects = [c.removeprefix(PREFIX) for c in changing if c not in blocks]
        if suspects or what == "the clock" or TRIAL_COUNT.search(column_key(what)):
            where = f", where {suspects[0]!r} changes" if suspects else ""
            by = option("by", suspects[0] if suspects else None)
            yield (
                f"{what} starts again {counted(back.sum(), 'time')}{where}, and one model runs on "
                f"through all; if these are different people, add {by}"
            )
            return


def _changes_only_at(table: TrialTable, column: str, back: np.ndarray, within: np.ndarray) -> bool:
    changes = table.starts(column) & within
    return bool(changes.any()) and not (changes & ~back).any()


def _tells_apart(table: TrialTable, blocks: list[str], firsts: np.ndarray) -> bool:
    """One person has each block once."""
    return not table.frame.loc[firsts, ["group", "file", *blocks]].duplicated().any()


def _of_cues(table: TrialTable, keys: dict[str, str]) -> Iterator[str]:
    if table.about.stream or _most_values(table, "cue") > 1:
        return
    name = "cue_name_column" if table.about.design == "events" else "cue_column"
    for column, key in keys.items():
        if _CUE.fullmatch(key) and 1 < _most_values(table, column) <= MAX_CUES:
            heading = column.removeprefix(PREFIX)
            yield (
                f"all trials count as one cue; if the column {heading!r} tells cues apart, add "
                f"{option(name, heading)}"
            )


def _of_first_rows(table: TrialTable) -> Iterator[str]:
    """A row of units under the header reads as an omission after a cue of its own."""
    if table.about.design != "rows":
        return
    counts = pd.Series(table["cue"]).value_counts()
    for row in np.flatnonzero(table.starts("file") & ~table.came)[:1]:
        if counts.get(table["cue"][row]) == 1 and counts.median() > 2:
            yield (
                f"{table.place(row)} is read as an omission after the cue {table['cue'][row]!r}, "
                f"which no other trial has; if it is no trial, drop it with {option('where')}"
            )


def _of_latencies(table: TrialTable, options: TrialOptions) -> Iterator[str]:
    heading, latencies = table.about.latency_column, pd.Series(table["isi_ms"]).dropna()
    if latencies.empty:
        if not options.no_latency:
            yield (
                "there are no latencies, so only which event comes is modelled, with no timing "
                f"columns; {option('isi_column')} names a column of them, and "
                f"{option('no_latency', True)} says that there are none"
            )
    elif not latencies.any():
        yield f"every latency is 0; check the durations, or use {option('no_latency', True)}"
    elif "frame" in heading.casefold() and not (options.frame_rate or options.isi_codes):
        yield f"{heading!r} is read as times; if it counts frames, add {option('frame_rate')}"
