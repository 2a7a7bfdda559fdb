"""One model's trials as Python objects, as `readers.trials.read_trials` gave them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from meetcuda.lab.trials.api import trial_headers
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.schedule import one_group
from meetcuda.lab.trials.time_scale import choose_time_scale, schedule_of
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.model.parameters import Parameters
from meetcuda.storage.cells import CellTable, read_table
from meetcuda.task.schedule import Schedule


class Trial(NamedTuple):
    """Times are in the experiment's ms, and NaN where there is none."""

    event: str | None
    isi_ms: float
    cell: str
    """Where the latency came from."""
    cue_onset_ms: float = math.nan
    event_onset_ms: float = math.nan
    cue: str | None = None


@dataclass(frozen=True)
class TrialSequence:
    path: Path
    table: TrialTable

    @property
    def events(self) -> tuple[str, ...]:
        return tuple(self.table.about.events)

    @property
    def unit(self) -> str:
        return self.table.about.unit

    @property
    def trials(self) -> list[Trial]:
        table = self.table
        columns = (table[n].tolist() for n in ("isi_ms", "onset_ms", "event_onset_ms", "cue"))
        return [
            Trial(event, isi, table.place(n), *rest)
            for n, (event, isi, *rest) in enumerate(zip(table["event"], *columns, strict=True))
        ]

    def schedule(self, p: Parameters, time_scale: float | str | None = None) -> Schedule:
        """The trials in model time, with each latency rounded to a step."""
        scale = choose_time_scale(self.table, p, time_scale)
        return schedule_of(self.table, slice(0, len(self.table)), p, scale, self.path.stem)


def read_trials(path: Path, options: TrialOptions) -> TrialSequence:
    table = read_table(path, trial_headers(options), options.encoding, options.sheet)
    return sequence_from(table, options)


def sequence_from(table: CellTable, options: TrialOptions) -> TrialSequence:
    return TrialSequence(table.path, one_group(table, options))
