"""An experiment's trials in the model's time: a schedule for each fresh model."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from meetcuda.errors import InputError, warn
from meetcuda.lab.trials.api import read_experiment
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.sources import TrialSource
from meetcuda.lab.trials.time_scale import (
    choose_time_scale,
    readiness_advice,
    schedule_of,
    wanted_scale,
)
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.model.parameters import Parameters
from meetcuda.task.schedule import MS_PER_UNIT, Schedule, describe_scale


@dataclass(frozen=True, eq=False)
class ScheduledTrials:
    """The table, a schedule for each of its groups, and the files that were read."""

    table: TrialTable
    schedules: list[Schedule]
    paths: list[Path]

    @classmethod
    def read(
        cls,
        given: TrialSource,
        options: TrialOptions,
        p: Parameters,
        preset: str = "paper",
        response: str | None = None,
    ) -> "ScheduledTrials":
        table, paths = read_experiment(given, options, response)
        scale = choose_time_scale(table, p, wanted_scale(table, preset))
        schedules = {}
        failures: dict[str, str] = {}
        for group in table.groups:
            try:
                schedules[group.start] = schedule_of(table, group, p, scale, table.about.source)
            except InputError as error:
                if not table.about.bids:
                    raise
                failures.setdefault(table["participant"][group.start], str(error))
        kept = ~np.isin(table["participant"], list(failures))
        if not kept.any():
            raise InputError(next(iter(failures.values())))
        for participant, reason in failures.items():
            warn(f"{participant} was left out: {reason}")
        if failures:
            about = replace(table.about, left_out=table.about.left_out | failures)
            table = replace(table.where(kept), about=about)
        return cls(table, [s for first, s in schedules.items() if kept[first]], paths)

    @property
    def events(self) -> tuple[str, ...]:
        return self.schedules[0].events

    @property
    def unit(self) -> str:
        return self.table.about.unit

    @cached_property
    def timed(self) -> bool:
        return bool(self.table.timed.any())

    @cached_property
    def latencies(self) -> np.ndarray:
        """Each trial's, in the experiment's unit."""
        return self.table["isi_ms"] / MS_PER_UNIT[self.unit]

    def describe(self) -> str:
        """What was understood, for the user to check."""
        lines = self.table.summary()
        if self.timed:
            lines[-1] += f" {describe_scale(self.schedules[0].scale)}"
        lines += readiness_advice(self.table) * (self.schedules[0].scale != "log")
        return "\n".join([*lines, *self.table.ledger.lines()])
