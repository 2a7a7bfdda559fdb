"""Finds the runs of a BIDS folder: whose each is, where its events are, and when it was made."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from meetcuda.errors import InputError
from meetcuda.storage.cells import MISSING, read_table
from meetcuda.storage.notes import note

_RECORDINGS = frozenset({"bold", "eeg", "meg", "ieeg", "nirs", "emg", "pet", "asl", "cbv"})
# Recordings that differ only in these share one events file.
_OF_ONE_RUN = frozenset({"echo", "part", "rec", "split", "proc", "recording", "space", "desc"})
GROUNDS = {
    "some times": "Runs follow their acq_time where it is known, and else their numbers or names.",
    "names": "Runs are in the order of their names.",
    "acq_time": "Runs are in the order of their acq_time.",
    "numbers": "Runs are in the order of their session and run numbers.",
}


@dataclass(frozen=True)
class BidsName:
    """What a file's name and folder say about it."""

    path: Path

    @cached_property
    def entities(self) -> dict[str, str]:
        return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", self.path.name))

    @property
    def suffix(self) -> str:
        return self.path.name.partition(".")[0].rpartition("_")[2]

    @property
    def datatype(self) -> str:
        folder = self.path.parent.name
        return "" if folder.startswith(("sub-", "ses-")) else folder

    @property
    def participant(self) -> str | None:
        return f"sub-{self.entities['sub']}" if "sub" in self.entities else None

    @property
    def session(self) -> str | None:
        return self.entities.get("ses")

    @property
    def run(self) -> int | None:
        label = self.entities.get("run", "")
        return int(label) if label.isdecimal() and len(label) < 10 else None

    @property
    def numbers(self) -> tuple[int, tuple[Any, ...]] | None:
        """Of its run and its split, if it has either."""
        split = self.entities.get("split", "")
        return (self.run or 0, tuple(naturally(split))) if self.run is not None or split else None

    @cached_property
    def identity(self) -> tuple[tuple[str, str], ...]:
        """Equal for all files of one run and datatype."""
        own = {k: v for k, v in self.entities.items() if k not in _OF_ONE_RUN}
        own |= {} if self.run is None else {"run": str(self.run)}
        return (("datatype", self.datatype), *sorted(own.items()))

    def serves(self, other: "BidsName") -> bool:
        """By the inheritance principle."""
        theirs = dict(other.identity)
        return self.path.parent in other.path.parents and all(
            theirs.get(key) == value for key, value in self.identity[1:]
        )


def naturally(text: object) -> list[Any]:
    """run-2 comes before run-10."""
    parts = re.split(r"([0-9]+)", str(text))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


class BidsFolder:
    """All paths here are relative to `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.shared = [BidsName(Path(path.name)) for path in sorted(root.glob("*task-*"))]
        self.files: dict[str, list[BidsName]] = {
            folder.name: list(self._walk(folder))
            for folder in sorted(root.glob("sub-*"), key=naturally)
            if folder.is_dir()
        }
        self._times: dict[Path, dict[str, pd.Timestamp]] = {}

    def _walk(self, folder: Path) -> Iterator[BidsName]:
        for parent, folders, files in os.walk(folder):
            # Some recordings, such as CTF's, are folders.
            names = [*files, *(name for name in folders if "_task-" in name)]
            for name in sorted((name for name in names if name.startswith("sub-")), key=naturally):
                yield BidsName(Path(parent, name).relative_to(self.root))

    def tables(self, suffix: str, among: Iterable[BidsName] | None = None) -> list[BidsName]:
        if among is None:
            among = (name for names in (self.shared, *self.files.values()) for name in names)
        return [name for name in among if name.path.name.endswith(f"_{suffix}.tsv")]

    def runs(self, task: str, suffix: str) -> Iterator[tuple[BidsName, BidsName | None]]:
        """Each run's name, and the table that has its rows, if there is one."""
        for names in self.files.values():
            names = [name for name in names if name.entities.get("task") == task]
            own = self.tables(suffix, names)
            recorded = {
                name.identity: name
                for name in reversed(names)
                if suffix == "events" and name.suffix in _RECORDINGS
            }
            inherited = set()
            for identity in recorded.keys() - {table.identity for table in own}:
                name = recorded[identity]
                serving = [t for t in (*self.tables(suffix, self.shared), *own) if t.serves(name)]
                serving.sort(key=lambda table: (-len(table.path.parts), -len(table.entities)))
                inherited.add(nearest := next(iter(serving), None))
                pairs = [f"{k}-{v}" for k, v in name.entities.items() if k not in _OF_ONE_RUN]
                yield BidsName(name.path.with_name("_".join([*pairs, f"{suffix}.tsv"]))), nearest
            for table in own:
                if table.identity in recorded or not (
                    table in inherited or any(map(table.serves, recorded.values()))
                ):
                    yield table, table

    def recording_facts(self, run: BidsName) -> dict[str, Any]:
        """What the sidecars of this run's EEG or MEG say."""
        names = (*self.shared, *self.files.get(run.path.parts[0], ()))
        ending = f"_{run.datatype}.json"
        sidecars = [n for n in names if n.path.name.endswith(ending) and n.serves(run)]
        facts: dict[str, Any] = {}
        for name in sorted(sidecars, key=lambda name: len(name.path.parts)):
            with suppress(OSError, ValueError, TypeError):  # these facts only serve a check
                facts |= json.loads((self.root / name.path).read_bytes())
        return facts

    def _scans(self, run: BidsName) -> Iterator[tuple[BidsName, pd.Timestamp]]:
        for folder in run.path.parents[:-1]:
            listed = self._listed_times(folder / f"{'_'.join(folder.parts)}_scans.tsv", "filename")
            yield from ((BidsName(Path(name)), time) for name, time in listed.items())

    def run_time(self, run: BidsName) -> pd.Timestamp | None:
        own = (time for scan, time in self._scans(run) if scan.identity == run.identity)
        return min(own, default=None)

    def session_time(self, runs: list[BidsName]) -> pd.Timestamp | None:
        """As it is listed, else that of the first of these runs, else that of any of its scans."""
        person, session = runs[0].path.parts[0], runs[0].session
        times = self._listed_times(Path(person, f"{person}_sessions.tsv"), "session_id")
        known = list(filter(None, map(self.run_time, runs)))
        known = known or [time for scan, time in self._scans(runs[0]) if scan.session == session]
        return times.get(f"ses-{session}") or times.get(session or "") or min(known, default=None)

    def _listed_times(self, path: Path, key: str) -> Mapping[str, pd.Timestamp]:
        if path not in self._times:
            self._times[path] = {}
            try:
                table = read_table(self.root / path, [[key, "acq_time"]])
            except InputError:
                return {}  # the file is optional, and so is the column
            columns = table.column(key), table.column("acq_time")
            for row in table.rows:
                name, cell = (table.cell(row, column) for column in columns)
                time = pd.to_datetime(cell.text, format="ISO8601", utc=True, errors="coerce")
                if not pd.isna(time):
                    self._times[path][name.text] = time
                elif cell.text.lower() not in MISSING:
                    note(f"{cell.place}: this time is not used; write it as 2020-01-31T09:30:00")
        return self._times[path]


def in_recorded_order(
    runs: list[BidsName], folder: BidsFolder | None
) -> tuple[list[BidsName], str]:
    """One participant's runs, and the weakest ground for their order: see `GROUNDS`."""
    times = {run: folder.run_time(run) if folder else None for run in runs}
    sessions: dict[str, list[BidsName]] = defaultdict(list)
    for run in sorted(runs, key=lambda run: naturally(run.path.name)):
        sessions[run.session or ""].append(run)
    grounds = set()

    def sort(items: list[Any], known: list[Any], numbers: list[Any]) -> list[Any]:
        """By their numbers or names. Those with a known time then swap places to follow it."""
        numbered = None not in numbers and len(set(numbers)) == len(items)
        order = sorted(range(len(items)), key=lambda n: numbers[n] if numbered else n)
        by_time = iter(sorted((n for n in order if known[n]), key=lambda n: known[n]))
        timed = [next(by_time) if known[n] else n for n in order]
        if len(items) > 1 and all(known) and len(set(known)) == len(items):
            grounds.add("acq_time")
        elif timed != order and not (all(known) and numbered):
            grounds.add("some times")
        elif len(items) > 1:
            grounds.add("names" if not numbered else "numbers" if timed == order else "acq_time")
        return [items[n] for n in timed]

    parts, alike = list(sessions.values()), len({re.sub(r"[0-9]+", "", s) for s in sessions}) == 1
    labels = [tuple(naturally(label)) if alike else None for label in sessions]
    ordered = []
    for own in sort(parts, [folder and folder.session_time(own) for own in parts], labels):
        ordered += sort(own, [times[run] for run in own], [run.numbers for run in own])
    return ordered, next((ground for ground in GROUNDS if ground in grounds), "")
