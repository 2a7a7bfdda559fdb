"""Lists a file's columns and labels, to help write the command that reads it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from meetcuda.lab.trials.bids import BidsFolder
from meetcuda.lab.trials.columns import Cells, ParsedTable
from meetcuda.lab.trials.ledger import counted, listing
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.storage.cells import read_tables

MAX_LABELS = 30
MAX_NUMBERS_AS_LABELS = 12


def inventory(paths: Sequence[Path], options: TrialOptions) -> Iterator[str]:
    """Of several files, the first stands for all. Of a BIDS folder, the first of each task does."""
    files = list(paths[:1])
    if paths[0].is_dir():
        folder = BidsFolder(paths[0])
        tasks: dict[tuple[str, str], Path] = {}
        for name in (*folder.tables("events"), *folder.tables("beh")):
            tasks.setdefault((name.entities.get("task", ""), name.suffix), paths[0] / name.path)
        files = [path for (task, _), path in tasks.items() if options.task in (None, task)]
        yield (
            f"{paths[0]} has {counted(len(folder.files), 'participant')}, and the tasks: "
            f"{listing(dict.fromkeys(task for task, _ in tasks), MAX_LABELS)}."
        )
    for path in files:
        for table in read_tables(path, [], options.encoding, options.sheet)[0]:
            sheet = "" if table.sheet is None else f", sheet {table.sheet!r},"
            yield f"{path}{sheet} has {counted(len(table.rows), 'row')}, and these columns:"
            parsed = ParsedTable(table)
            yield from [f"  {c.heading!r}: {_contents(parsed[c])}" for c in table.columns]


def _contents(cells: Cells) -> str:
    rows = np.flatnonzero(~cells.missing)
    if not len(rows):
        return "empty"
    counts = Counter(cells.texts[cells.codes[rows]])
    missing = f"; {cells.missing.sum()} missing" if cells.missing.any() else ""
    typed = cells.typed(rows)
    # Trigger codes are whole numbers that each come many times.
    are_codes = typed and not (typed[0] % 1).any() and len(counts) <= min(MAX_LABELS, len(rows) / 4)
    if typed and not are_codes and len(counts) > MAX_NUMBERS_AS_LABELS:
        return f"numbers from {np.nanmin(typed[0]):g} to {np.nanmax(typed[0]):g}{missing}"
    most = MAX_LABELS if len(counts) <= len(rows) / 2 else 4
    shown = (f"{text[:60]!r} ({count})" for text, count in counts.most_common())
    return listing(shown, most) + missing
