"""Trial-by-trial regressors, and the prediction as a signal, from participants' own sequences."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.arguments import plain, real_number
from meetcuda.backends.base import Backend
from meetcuda.errors import InputError
from meetcuda.lab.regressors.beliefs import (
    ALL_TIMING,
    UNTRAINED,
    Columns,
    Regressors,
    latest_trials,
    taken_from,
)
from meetcuda.lab.regressors.columns import (
    describe_columns,
    group_columns,
    recordings,
    regressor_table,
)
from meetcuda.lab.regressors.experiment import ScheduledTrials
from meetcuda.lab.regressors.readings import ReadingPlan, Readings, Request
from meetcuda.lab.regressors.signal import check_signal, signal_table
from meetcuda.lab.trials.options import TrialOptions, as_options
from meetcuda.lab.trials.sources import TrialSource
from meetcuda.lab.trials.time_scale import note_jitter
from meetcuda.meet.setup import Setup
from meetcuda.model.parameters import Overrides, Parameters
from meetcuda.model.rules import Rule, as_rule
from meetcuda.simulation.settings import Seeds, as_seeds, resolve_model
from meetcuda.simulation.threads import Progress, counting
from meetcuda.storage.formats import REGRESSORS
from meetcuda.task.scoring import fuse
from meetcuda.task.trials import Trials, draw_trials
from meetcuda.version import __version__


@dataclass(frozen=True, eq=False)
class Analysis:
    """An experiment and the model to take through it, checked and ready to run."""

    experiment: ScheduledTrials
    parameters: Parameters
    rule: str
    preset: str
    seeds: tuple[int, ...]

    @classmethod
    def create(
        cls,
        trials: TrialSource,
        reading: TrialOptions,
        rule: str | Rule | None,
        preset: str,
        params: Overrides,
        seeds: Seeds,
        fits_rates: bool = False,
        response: str | None = None,
    ) -> "Analysis":
        p, rule = resolve_model(rule, preset, params, None)
        if not as_rule(rule).identity:
            raise InputError(
                f"the rule {rule!r} has no identity readout, so it gives no probabilities"
            )
        chosen = as_seeds(seeds)
        experiment = ScheduledTrials.read(trials, reading, p, plain(preset), response)
        if not (fits_rates or as_rule(rule).least_squares):
            note_jitter(experiment.schedules, p)
        return cls(experiment, p, rule, plain(preset), chosen)

    @property
    def gives_readiness(self) -> bool:
        return self.preset == "anticipation" or self.parameters.gate_after_event < 1

    def setup(self, group: int) -> Setup:
        return Setup(self.experiment.schedules[group], self.parameters, self.rule, self.preset)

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
        experiment = self.experiment
        if rate is not None:
            rate = check_signal(experiment, rate, self.parameters)
        parts = (*ALL_TIMING, *["curve"] * (rate is not None)) * experiment.timed
        requests: dict[Request, int] = {}
        for group, p in enumerate(each_group or [self.parameters] * len(experiment.schedules)):
            setup, rates = self.setup(group), ((p.learning_rate_what,), (p.learning_rate_when,))
            requests |= {Request(setup, seed, *rates, parts): group for seed in self.seeds}
        plan = ReadingPlan(list(requests), backend, threads)
        means = [_SeedMean(self.seeds) for _ in experiment.schedules]

        def finished(found: dict[Request, Readings]) -> None:
            for request, readings in found.items():
                group = requests.pop(request)
                means[group].add(request.seed, self._columns(group, request.trials, readings))

        plan.run(finished, counting(progress, len(self.seeds) * len(experiment.table)))
        columns = [mean.value() for mean in means]
        signal = (
            None
            if rate is None
            else signal_table(
                experiment, [c.pop("prediction") for c in columns], rate, self.parameters
            )
        )
        return self._table(columns), signal

    def untrained(self) -> pd.DataFrame:
        """The table of a model that never learns. It has the real one's rows and columns."""
        columns = []
        for group, schedule in enumerate(self.experiment.schedules):
            flat = np.full((1, schedule.trials, len(schedule.events)), UNTRAINED)
            readings = dict.fromkeys(("what", *ALL_TIMING * self.experiment.timed), flat)
            columns.append(
                self._columns(group, draw_trials(schedule, self.parameters, 0), readings)
            )
        return self._table(columns)

    def _table(self, columns: Sequence[Columns]) -> pd.DataFrame:
        table = regressor_table(self.experiment.table, columns)
        described = describe_columns(table, self.experiment.events, self.experiment.unit)
        table.attrs = described | {"meetcuda": self.provenance()}
        return table

    def _columns(self, group: int, trials: Trials, readings: Readings) -> Columns:
        experiment, timing = self.experiment, {name: own[0] for name, own in readings.items()}
        what = taken_from(timing.pop("what"), latest_trials(trials.cue, trials.cue))
        isi = experiment.latencies[experiment.table.groups[group]]
        found = Regressors(what, timing, trials, isi, experiment.schedules[group], self.parameters)
        signal = {"prediction": fuse(what, timing["curve"])} if "curve" in timing else {}
        return found.standard(self.gives_readiness) | signal

    def provenance(self) -> dict[str, Any]:
        experiment, table = self.experiment, self.experiment.table
        return REGRESSORS.stamp() | {
            "meetcuda_version": __version__,
            "source": table.about.source,
            "events": list(experiment.events),
            "time_scale": experiment.schedules[0].scale,
            "seeds": list(self.seeds),
            "rule": self.rule,
            "preset": self.preset,
            "parameters": self.parameters.model_dump(),
            "unit": experiment.unit,
            "stream": table.about.stream,
            "by": list(group_columns(table)),
            "recordings": recordings(table),
            "left_out": table.about.left_out,
            "ledger": table.ledger.to_json(),
        }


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


def regressors(
    trials: TrialSource,
    *,
    rule: str | Rule | None = None,
    preset: str = "paper",
    seeds: Seeds = range(10),
    params: Overrides = None,
    backend: str | Backend = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    reading: TrialOptions | None = None,
    **options: Any,
) -> pd.DataFrame:
    """What the model expected before each of the participants' trials, averaged over seeds.

    Args:
        trials: A file or a DataFrame; a list of them, as one person's runs; or a BIDS folder.
            A table from `meetcuda.trials`, or its file, needs no reading options.
        rule: The learning rule; the preset's own if None.
        preset: "paper", "tuned", "steady" or "anticipation". Use "steady" if latencies vary from
            trial to trial, and "anticipation" for the column `readiness`.
        seeds: The networks to average over.
        params: Values that replace the preset's.
        backend: "auto", "cpu", "cuda" or "reference".
        threads: How many networks run at once on the CPU; one a core if None.
        progress: Called with the trials done and the trials in all.
        reading: How to read the trials.
        **options: Fields of `TrialOptions`, such as `cue="cue"` or `by=["subject"]`.

    Returns:
        A row for each trial. `.attrs` describes each column, and the model under "meetcuda".

    Examples:
        >>> trials = pd.DataFrame({"colour": ["red", "blue"] * 20, "image": ["face", "house"] * 20})
        >>> table = meetcuda.regressors(trials, cue_column="colour", event_column="image", seeds=0)
        >>> bool(table.surprise.iloc[-1] < table.surprise.iloc[0])
        True
    """
    analysis = Analysis.create(trials, as_options(reading, **options), rule, preset, params, seeds)
    return analysis.run(backend, threads, progress)[0]


def prediction_signal(
    trials: TrialSource,
    rate: float,
    *,
    rule: str | Rule | None = None,
    preset: str = "paper",
    seeds: Seeds = range(10),
    params: Overrides = None,
    backend: str | Backend = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    reading: TrialOptions | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The model's prediction as a continuous signal on the recording's clock.

    After each cue it is what the model expected from earlier trials. It lasts until the model's
    trial ends or the next cue starts, whenever the event comes, and is 0 in between. In a stream it
    lasts through the window of the stimulus that came. At a low rate, each sample is the mean over
    its own interval.

    Args:
        trials: As for `regressors`. They must have onsets and latencies.
        rate: Samples a second.
        rule: As for `regressors`.
        preset: As for `regressors`.
        seeds: As for `regressors`.
        params: As for `regressors`.
        backend: As for `regressors`.
        threads: As for `regressors`.
        progress: As for `regressors`.
        reading: How to read the trials.
        **options: Fields of `TrialOptions`.

    Returns:
        A row for each sample: `time` in seconds from 0, `prediction_EVENT` for each event, `run`,
        and any columns that say whose run it is.

    Examples:
        >>> options = {"cue": "cue", "events": ["tone", "flash"], "seeds": 0}
        >>> signal = meetcuda.prediction_signal("examples/simulated_events.tsv", 100, **options)
        >>> list(signal.columns)
        ['time', 'prediction_tone', 'prediction_flash', 'run']
    """
    analysis = Analysis.create(trials, as_options(reading, **options), rule, preset, params, seeds)
    return analysis.run(backend, threads, progress, rate=real_number("rate", rate))[1]
