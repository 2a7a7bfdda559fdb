"""Whose trials these are: their participant, session and run, and the model they go through."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from meetcuda.lab.trials.columns import only
from meetcuda.lab.trials.filters import column_names
from meetcuda.lab.trials.order import BLOCK
from meetcuda.lab.trials.rows import RunTrials, SourceRows
from meetcuda.storage.cells import column_key
from meetcuda.storage.notes import note

PERSON = re.compile(
    r"(sub|subj|subject|participant|pp|ppt|person|animal|mouse|rat|worker|prolificp?)"
    r"(id|nr|no|num|number|code|name|idx)?|pid"
)
Key = tuple[str, ...]


@dataclass(eq=False)
class Piece:
    """One group's trials on one clock of one table."""

    source: SourceRows
    key: Key
    trials: RunTrials
    unit: str

    def __len__(self) -> int:
        return len(self.trials["row"])


def file_fact(rows: SourceRows, name: str, number: int) -> str | None:
    """What is known of all of a table's rows, and `by` can name."""
    run, in_bids = rows.source.run, rows.source.in_bids_folder
    facts = {
        "participant": run.participant,
        "session": run.session or ("1" if in_bids else None),
        "run": run.entities.get("run", "1") if in_bids else str(number),
        "file": rows.file,
        "sheet": rows.table.sheet,
    }
    return facts.get(column_key(name))


class Grouping:
    """Which rows go through one fresh model."""

    def __init__(self, first: SourceRows, has_sessions: bool) -> None:
        names = column_names(first.options.by, first.table.find)
        self.in_bids = first.source.in_bids_folder
        # Run 1 of one session does not continue run 1 of another.
        if self.in_bids and has_sessions and "run" in names and not first.table.find("run"):
            names.insert(names.index("run"), "session")
        self.names = list(dict.fromkeys(["participant", *names] if self.in_bids else names))
        self.are_facts = [self._is_fact(first, name) for name in self.names]
        self.spellings: list[dict[str, str]] = [{} for _ in self.names]

    def _is_fact(self, rows: SourceRows, name: str) -> bool:
        settled = self.in_bids and name == "participant"
        return settled or bool(file_fact(rows, name, 1) and not rows.table.find(name))

    def split(self, rows: SourceRows, number: int) -> dict[Key, np.ndarray]:
        """Each group's rows. A key has "" for a value that is missing."""
        if not self.names:
            return {(): np.arange(len(rows))}
        values = pd.DataFrame({n: self._values(rows, n, number) for n in range(len(self.names))})
        found = values.groupby(list(values), sort=False).indices
        parts = {(key if isinstance(key, tuple) else (key,)): own for key, own in found.items()}
        return dict(sorted(parts.items(), key=lambda item: item[1][0]))

    def _values(self, rows: SourceRows, place: int, number: int) -> np.ndarray:
        name, spellings = self.names[place], self.spellings[place]
        if self._is_fact(rows, name):
            return np.full(len(rows), file_fact(rows, name, number), object)
        cells = rows[name]
        # Verbatim, but for the ".0" that a spreadsheet or pandas may add.
        texts = [spellings.setdefault(re.sub(r"^(-?\d+)\.0$", r"\1", t), t) for t in cells.texts]
        values = pd.Series(only(np.array(texts, object)[cells.codes], ~cells.missing))
        if rows.has_row_for_each_stimulus:  # a press is often logged without its block
            values = values.ffill()
        return values.fillna("").to_numpy(object)

    def note_lookalikes(self) -> None:
        for name, spellings in zip(self.names, self.spellings, strict=True):
            seen: dict[str, str] = {}
            for text in spellings.values():
                if (other := seen.setdefault(text.casefold(), text)) != text:
                    note(
                        f"in {name!r}, {other!r} and {text!r} differ only in case, but count as two"
                    )


def run_numbers(pieces: Sequence[Piece]) -> list[int]:
    """Those of the files' names where they tell a session's runs apart, and else from 1."""
    sessions = defaultdict(list)
    for piece in pieces:
        run = piece.source.source.run
        sessions[piece.key, run.participant, run.session].append(piece)
    numbers: dict[Piece, int] = {}
    for own in sessions.values():
        named = [piece.source.source.run.run for piece in own]
        distinct = None not in named and len(set(named)) == len(named)
        numbers |= {p: (named[n] or 0) if distinct else n + 1 for n, p in enumerate(own)}
    return [numbers[piece] for piece in pieces]


def who(pieces: Sequence[Piece], grouping: Grouping, what: str) -> np.ndarray:
    """The participant or the session: from the files' names, or from a column that says."""
    pattern = PERSON if what == "participant" else re.compile("ses|session(id|idx|nr|no|name)?")
    keys = [column_key(name) for name in grouping.names]
    named = [n for n, key in enumerate(keys) if pattern.fullmatch(key)]
    if what == "participant" and keys and not (BLOCK.fullmatch(keys[0]) or keys[0] == "file"):
        named.append(0)
    values = []
    for piece in pieces:
        rows = piece.source
        columns = [c for c in rows.table.columns if pattern.fullmatch(column_key(c.name))]
        known = getattr(rows.source.run, what)
        if not known and named and not grouping.are_facts[named[0]]:
            known = piece.key[named[0]]
        elif not known and columns:
            own = set(rows[columns[0]].verbatim(piece.trials["cue_row"]))
            known = own.pop() if len(own) == 1 else None
        values.append(known)
    return np.array(values, object)
