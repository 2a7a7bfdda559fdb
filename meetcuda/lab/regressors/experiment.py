"""An experiment's trials, and the model that is taken through them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.arguments import plain
from meetcuda.backends.base import Backend
from meetcuda.errors import InputError, warn
from meetcuda.lab.regressors import beliefs
from meetcuda.lab.regressors.beliefs import Columns, Regressors
from meetcuda.lab.regressors.columns import describe_columns, regressor_table, run_facts
from meetcuda.lab.regressors.readouts import ReadoutPlan, Readouts, Request
from meetcuda.lab.regressors.signal import check_signal, signal_table
from meetcuda.lab.trials import time_scale
from meetcuda.lab.trials.api import read_experiment
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.sources import TrialSource
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.meet.setup import Setup
from meetcuda.model.parameters import Overrides, Parameters
from meetcuda.model.rules import Rule, as_rule
from meetcuda.simulation.settings import Seeds, as_seeds, resolve_model, warn_of_idle_eligibility
from meetcuda.simulation.threads import Progress, counting
from meetcuda.storage.formats import REGRESSORS
from meetcuda.task.schedule import MS_PER_UNIT, Schedule, describe_scale
from meetcuda.task.scoring import fuse
from meetcuda.task.trials import Trials, draw_trials
from meetcuda.version import __version__


@dataclass(frozen=True, eq=False)
class Experiment:
    """Checked and ready to run: the table, a schedule for each group, and the files read."""

    table: TrialTable
    schedules: list[Schedule]
    paths: list[Path]
    parameters: Parameters
    rule: str
    preset: str
    seeds: tuple[int, ...]

    @classmethod
    def read(
        cls,
        trials: TrialSource,
        reading: TrialOptions,
        rule: str | Rule | None = None,
        preset: str = "paper",
        params: Overrides = None,
        seeds: Seeds = 0,
        fits_rates: bool = False,
        response: str | None = None,
    ) -> "Experiment":
        p, rule = resolve_model(rule, preset, params, None)
        if not as_rule(rule).identity:
            raise InputError(f"the rule {rule!r} has no identity readout to give probabilities")
        warn_of_idle_eligibility([rule], preset, params)
        chosen, preset = as_seeds(seeds), plain(preset)
        table, paths = read_experiment(trials, reading, response)
        table, schedules = _scheduled(table, p, preset)
        if not (fits_rates or as_rule(rule).least_squares):
            time_scale.note_jitter(schedules, p)
        return cls(table, schedules, paths, p, rule, preset, chosen)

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

    @property
    def gives_readiness(self) -> bool:
        return self.preset == "anticipation" or self.parameters.gate_after_event < 1

    def describe(self) -> str:
        """What was understood, for the user to check."""
        lines, scale = self.table.summary(), self.schedules[0].scale
        if self.timed:
            lines[-1] += f" {describe_scale(scale)}"
        if scale != "log":
            lines += time_scale.readiness_advice(self.table)
        return "\n".join([*lines, *self.table.ledger.lines()])

    def setup(self, group: int) -> Setup:
        return Setup(self.schedules[group], self.parameters, self.rule, self.preset)

    def run(
        self,
        backend: str | Backend = "auto",
        threads: int | None = None,
        progress: Progress | None = None,
        *,
        rate: float | None = None,
        each_group: Sequence[Parameters] = (),
    ) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """The regressors, and with `rate`, the prediction as a signal."""
        parts: tuple[str, ...] = beliefs.ALL_TIMING if self.timed else ()
        if rate is not None:
            rate = check_signal(self.table, self.schedules[0], rate, self.parameters)
            parts += ("curve",)
        requests: dict[Request, int] = {}
        for group, p in enumerate(each_group or [self.parameters] * len(self.schedules)):
            setup, rates = self.setup(group), ((p.learning_rate_what,), (p.learning_rate_when,))
            requests |= {Request(setup, seed, *rates, parts): group for seed in self.seeds}
        plan = ReadoutPlan(list(requests), backend, threads)
        means = [_SeedMean(self.seeds) for _ in self.schedules]

        def finished(found: dict[Request, Readouts]) -> None:
            for request, readouts in found.items():
                group = requests.pop(request)
                means[group].add(request.seed, self._columns(group, request.trials, readouts))

        plan.run(finished, counting(progress, len(self.seeds) * len(self.table)))
        columns, signal = [mean.value() for mean in means], None
        if rate is not None:
            predictions = [own.pop("prediction") for own in columns]
            signal = signal_table(self.table, self.schedules[0], predictions, rate, self.parameters)
        return self._described(columns), signal

    def untrained(self) -> pd.DataFrame:
        """The table of a model that never learns. It has the real one's rows and columns."""
        columns, names = [], ("what", *beliefs.ALL_TIMING) if self.timed else ("what",)
        for group, schedule in enumerate(self.schedules):
            flat = np.full((1, schedule.trials, len(schedule.events)), beliefs.UNTRAINED)
            trials = draw_trials(schedule, self.parameters, 0)
            columns.append(self._columns(group, trials, dict.fromkeys(names, flat)))
        return self._described(columns)

    def _described(self, columns: Sequence[Columns]) -> pd.DataFrame:
        frame = regressor_table(self.table, columns)
        frame.attrs = describe_columns(frame, self.events, self.unit)
        frame.attrs["meetcuda"] = self.provenance()
        return frame

    def _columns(self, group: int, trials: Trials, readouts: Readouts) -> Columns:
        timing = {name: own[0] for name, own in readouts.items()}
        what = beliefs.taken_from(timing.pop("what"), beliefs.latest_trials(trials.cue, trials.cue))
        isi = self.latencies[self.table.groups[group]]
        found = Regressors(what, timing, trials, isi, self.schedules[group], self.parameters)
        signal = {"prediction": fuse(what, timing["curve"])} if "curve" in timing else {}
        return found.standard(self.gives_readiness) | signal

    def provenance(self) -> dict[str, Any]:
        return REGRESSORS.stamp() | {
            "meetcuda_version": __version__,
            "source": self.table.about.source,
            "events": list(self.events),
            "time_scale": self.schedules[0].scale,
            "seeds": list(self.seeds),
            "rule": self.rule,
            "preset": self.preset,
            "parameters": self.parameters.model_dump(),
            **run_facts(self.table),
        }


def _scheduled(table: TrialTable, p: Parameters, preset: str) -> tuple[TrialTable, list[Schedule]]:
    """Each group in the model's time. In a BIDS folder, a mistake costs only its participant."""
    scale = time_scale.choose_time_scale(table, p, time_scale.wanted_scale(table, preset))
    schedules, name = {}, table.about.source
    failures: dict[str, str] = {}
    for group in table.groups:
        try:
            schedules[group.start] = time_scale.schedule_of(table, group, p, scale, name)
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
        table = replace(table, frame=table.frame[kept].reset_index(drop=True), about=about)
    return table, [schedule for first, schedule in schedules.items() if kept[first]]


class _SeedMean:
    """Adds seeds in their order, however they finish, so that the threads change no bit."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self.count, self.to_come = len(seeds), list(reversed(seeds))
        self.early: dict[int, Columns] = {}
        self.total: Columns = {}

    def add(self, seed: int, columns: Columns) -> None:
        self.early[seed] = columns
        while self.to_come and self.to_come[-1] in self.early:
            more = self.early.pop(self.to_come.pop())
            self.total = {name: self.total[name] + more[name] for name in self.total} or more

    def value(self) -> Columns:
        return {name: total / self.count for name, total in self.total.items()}
