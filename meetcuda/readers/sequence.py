"""A participant's trials as they were read, and as a schedule in the model's time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

from meetcuda.errors import InputError
from meetcuda.parameters import Parameters
from meetcuda.readers.table import Cell, Row
from meetcuda.task.schedule import Schedule


class Trial(NamedTuple):
    """Times are in the experiment's ms, and NaN where there is none."""

    event: str | None
    isi_ms: float
    cell: Cell
    """Where the latency came from, for messages."""
    cue_onset_ms: float = math.nan
    event_onset_ms: float = math.nan
    cue: str | None = None
    cue_ms: float = 0.0
    event_ms: float = 0.0
    cue_row: Row | None = None

    def value(self, name: str) -> Cell:
        """The trial's cell in a column: from the event's row, or else from the cue's."""
        table = self.cell.table
        cell = table.cell(self.cell.row, table.column(name))
        return table.cell(self.cue_row, cell.column) if cell.missing and self.cue_row else cell


@dataclass(frozen=True)
class TrialSequence:
    path: Path
    trials: list[Trial]
    events: tuple[str, ...]
    unit: str

    @property
    def timed(self) -> list[Trial]:
        return [trial for trial in self.trials if not math.isnan(trial.isi_ms)]

    def schedule(self, p: Parameters, time_scale: float | None = None) -> Schedule:
        """The trials in model time, with each latency rounded to a step."""
        time_scale = fitting_time_scale(self.timed, p) if time_scale is None else time_scale
        if not 0 < time_scale < math.inf:
            raise InputError(f"time_scale is {time_scale}; it must be above 0")
        latest = p.post_cue_ms - p.event_ms
        longest = max(self.timed, key=lambda trial: trial.isi_ms, default=None)
        if longest and longest.isi_ms * time_scale >= latest + p.dt_ms / 2:
            raise longest.cell.refuse(
                f"at time_scale {time_scale:g} this latency is {longest.isi_ms * time_scale:g} ms, "
                f"and the model's latest is {latest:g} ms; lower time_scale or raise post_cue_ms"
            )

        def in_model(ms: float) -> float | None:
            return None if math.isnan(ms) else round(ms * time_scale / p.dt_ms) * p.dt_ms

        outcomes = [(t.event, in_model(t.isi_ms)) if t.event else None for t in self.trials]
        cues = [trial.cue or "" for trial in self.trials]
        schedule = Schedule.from_sequence(
            outcomes, self.events, self.path.stem, cues if all(cues) else None
        )
        return replace(schedule, time_scale=time_scale, time_unit=self.unit)


def fitting_time_scale(timed: Iterable[Trial], p: Parameters) -> float:
    """The largest of 1, 0.5, 0.2, 0.1 and so on that brings every latency within the trial."""
    longest, latest = max((trial.isi_ms for trial in timed), default=0), p.post_cue_ms - p.event_ms
    if latest <= 0:
        raise InputError("event_ms leaves no room for a latency within post_cue_ms")
    ladder = (digit / 10**power for power in count(1) for digit in (10, 5, 2))
    return next(scale for scale in ladder if longest * scale <= latest)
