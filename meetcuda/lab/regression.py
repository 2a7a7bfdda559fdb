"""Trial-by-trial regressors, and the prediction as a signal, from participants' own sequences."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.arguments import plain, real_number
from meetcuda.backends.base import Backend
from meetcuda.errors import DivergenceError, InputError
from meetcuda.lab.beliefs import UNTRAINED, Columns, Timing, before_each, regressor_columns
from meetcuda.lab.columns import describe_columns, group_columns, recordings, regressor_table
from meetcuda.lab.experiment import ScheduledTrials
from meetcuda.lab.signal import check_signal, signal_table
from meetcuda.parameters import Overrides, Parameters
from meetcuda.readers.options import TrialOptions, as_options
from meetcuda.readers.sources import TrialSource
from meetcuda.readers.time_scale import note_jitter
from meetcuda.rules import Rule, as_rule
from meetcuda.simulation.job import Job
from meetcuda.simulation.recording import Recording
from meetcuda.simulation.setup import Seeds, Setup, as_seeds, resolve_model
from meetcuda.simulation.workers import Progress, Workers, counting
from meetcuda.storage.formats import REGRESSORS
from meetcuda.task.scoring import fuse
from meetcuda.task.trials import draw_trials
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
        experiment = ScheduledTrials.read(trials, reading, p, response)
        if not (fits_rates or as_rule(rule).least_squares):
            note_jitter(experiment.schedules, p)
        return cls(experiment, p, rule, plain(preset), chosen)

    def setup(self, group: int, p: Parameters | None = None) -> Setup:
        recording = Recording(traces=self.experiment.timed)
        return Setup(
            self.experiment.schedules[group],
            p or self.parameters,
            self.rule,
            self.preset,
            recording,
        )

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
        places = range(len(experiment.schedules))
        setups = {self.setup(n, each_group[n] if each_group else None): n for n in places}
        workers = Workers.plan(backend, threads, len(setups) * len(self.seeds), setups)
        count = counting(progress, len(self.seeds) * sum(s.schedule.trials for s in setups))
        means = [_SeedMean(self.seeds) for _ in places]

        def finished(job: Job) -> None:
            if job.failure:
                raise DivergenceError(job.failure)
            means[setups[job.setup]].add(
                job.seed, self._columns(job, setups[job.setup], rate is not None)
            )

        jobs = (Job(setup, seed) for setup in setups for seed in self.seeds)
        workers.run(jobs, finished, lambda job, trials: count(trials))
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
        experiment, columns = self.experiment, []
        for group, schedule in zip(experiment.table.groups, experiment.schedules, strict=True):
            trials, isi = (
                draw_trials(schedule, self.parameters, 0),
                experiment.latencies[group],
            )
            flat = np.full((len(trials), len(schedule.events)), UNTRAINED)
            timing = Timing(flat, flat[:, 0], flat[:, 0], flat) if experiment.timed else None
            columns.append(regressor_columns(flat, timing, trials, isi, schedule, self.parameters))
        return self._table(columns)

    def _table(self, columns: Sequence[Columns]) -> pd.DataFrame:
        table = regressor_table(self.experiment.table, columns)
        described = describe_columns(table, self.experiment.events, self.experiment.unit)
        table.attrs = described | {"meetcuda": self.provenance()}
        return table

    def _columns(self, job: Job, group: int, with_prediction: bool) -> Columns:
        p, trials, experiment = job.setup.parameters, job.trials, self.experiment

        # A test trial follows its training trial, so it is the expectation for that cue's next.
        def expected(name: str) -> np.ndarray:
            return before_each(np.concatenate([part[name] for part in job.parts]), trials.cue)

        what, when = expected("what"), expected("when") if experiment.timed else None
        timing = None if when is None else Timing.of_readout(when, trials, p.steps(p.event_ms))
        isi = experiment.latencies[experiment.table.groups[group]]
        columns = regressor_columns(what, timing, trials, isi, job.setup.schedule, p)
        return columns | (
            {"prediction": fuse(what, when)} if with_prediction and when is not None else {}
        )

    def provenance(self) -> dict[str, Any]:
        experiment, table = self.experiment, self.experiment.table
        return REGRESSORS.stamp() | {
            "meetcuda_version": __version__,
            "source": table.about.source,
            "events": list(experiment.events),
            "time_scale": experiment.schedules[0].time_scale,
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
        preset: "paper", "tuned" or "steady". Use "steady" if latencies vary from trial to trial.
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
