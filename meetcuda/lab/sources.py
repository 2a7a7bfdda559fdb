"""Finds an experiment's runs: files, DataFrames, or the events files of a BIDS folder."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from meetcuda.arguments import listed
from meetcuda.errors import InputError, check_known
from meetcuda.readers.design import check_kind
from meetcuda.readers.filters import filtered
from meetcuda.readers.options import TrialOptions
from meetcuda.readers.table import Table, frame_table, read_table
from meetcuda.readers.trials import trial_headers

MAX_FILES = 100_000
Trials: TypeAlias = (
    str | PathLike[str] | pd.DataFrame | Sequence[str | PathLike[str] | pd.DataFrame]
)


@dataclass(frozen=True, eq=False)
class Source:
    """One run's table, not yet read.

    Attributes:
        place: Its path within a BIDS folder, if it is in one.
        facts: What is known of all its rows, such as their participant. `--by` can name these.
    """

    path: Path
    frame: Any = None
    place: Path | None = None
    facts: dict[str, str] = field(default_factory=dict)

    @property
    def dataset(self) -> Path | None:
        """Its BIDS folder, if it is in one."""
        return self.place and self.path.parents[len(self.place.parts) - 1]

    def read(self, options: TrialOptions) -> Table:
        headers = trial_headers(options)
        if self.frame is None:
            table = read_table(self.path, headers, options.encoding, options.sheet)
        else:
            table = frame_table(self.frame, self.path, headers)
        table = filtered(table, options.where)
        check_kind(table, options)
        return table


def find_sources(given: Trials, options: TrialOptions) -> list[Source]:
    items = [given] if isinstance(given, pd.DataFrame) else listed("files", given, MAX_FILES)
    if not items:
        raise InputError("no file of trials was given")
    sources = []
    for number, item in enumerate(items, 1):
        facts = {"run": str(number)}
        if isinstance(item, pd.DataFrame):
            sources.append(
                Source(Path("DataFrame" + f" {number}" * (len(items) > 1)), item, facts=facts)
            )
        elif not isinstance(item, str | PathLike):
            raise InputError(f"trials must be files or DataFrames, not a {type(item).__name__}")
        elif not Path(item).is_dir():
            sources.append(Source(Path(item), facts=facts | {"file": Path(item).name}))
        elif len(items) > 1:
            raise InputError(f"{item} is a folder; give one BIDS folder alone, or only files")
        else:
            return _in_bids_folder(Path(item), options.task)
    if options.task:
        raise InputError("--task is for a BIDS folder")
    paths = [source.path.resolve() for source in sources if source.frame is None]
    if len(set(paths)) < len(paths):
        raise InputError("a file is given twice")
    if not options.by and len({_entities(path).get("sub") for path in paths} - {None}) > 1:
        warnings.warn(
            "these files are named for several participants, and are read as one person's runs; "
            "give their BIDS folder, or add --by file",
            stacklevel=1,
        )
    return sources


def _entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_]+)", path.name))


def _naturally(path: Path) -> list[Any]:
    """run-2 comes before run-10."""
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def _in_bids_folder(folder: Path, task: str | None) -> list[Source]:
    found = sorted(folder.glob("sub-*/**/sub-*_events.tsv"), key=_naturally)
    tasks = sorted({_entities(path).get("task", "") for path in found} - {""})
    if not tasks:
        raise InputError(f"{folder} is a folder, and has no BIDS events files under sub-*")
    if task is None and len(tasks) > 1:
        raise InputError(f"{folder} has several tasks; pick one with --task: {', '.join(tasks)}")
    check_known("task", task := task or tasks[0], tasks)
    sources: dict[str, Source] = {}
    for path in (path for path in found if _entities(path).get("task") == task):
        named = _entities(path)
        facts = {
            "participant": f"sub-{named['sub']}",
            "session": named.get("ses", "1"),
            "run": named.get("run", "1"),
        }
        # Simultaneous recordings, such as eeg and func, each hold the same run under one name.
        sources.setdefault(path.name, Source(path, place=path.relative_to(folder), facts=facts))
    return list(sources.values())
