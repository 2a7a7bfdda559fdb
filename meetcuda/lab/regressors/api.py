"""Trial-by-trial regressors, and the prediction as a signal, from participants' own sequences."""

from typing import Any

import pandas as pd

from meetcuda.arguments import real_number
from meetcuda.backends.base import Backend
from meetcuda.lab.regressors.experiment import Experiment
from meetcuda.lab.trials.options import TrialOptions, as_options
from meetcuda.lab.trials.sources import TrialSource
from meetcuda.model.parameters import Overrides
from meetcuda.model.rules import Rule
from meetcuda.simulation.settings import Seeds
from meetcuda.simulation.threads import Progress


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
        preset: "paper", "stimulus", "tuned", "steady" or "anticipation". Use "steady" if latencies
            vary from trial to trial, and "anticipation" for the column `readiness`.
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
    reading = as_options(reading, **options)
    experiment = Experiment.read(trials, reading, rule, preset, params, seeds)
    return experiment.run(backend, threads, progress)[0]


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
    reading = as_options(reading, **options)
    experiment = Experiment.read(trials, reading, rule, preset, params, seeds)
    return experiment.run(backend, threads, progress, rate=real_number("rate", rate))[1]
