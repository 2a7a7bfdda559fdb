"""One model's trials as Python objects, for `meetcuda.run` and for programs."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from meetcuda.parameters import Parameters
from meetcuda.readers.time_scale import choose_time_scale, schedule_of
from meetcuda.readers.trial_table import TrialTable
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
