"""Lays each trial's prediction out on the recording's clock."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from meetcuda.arguments import real_number
from meetcuda.errors import InputError
from meetcuda.lab.columns import group_columns, has_onsets
from meetcuda.lab.experiment import Experiment
from meetcuda.limits import check_memory
from meetcuda.parameters import Parameters
from meetcuda.readers.sequence import Trial


def check_signal(experiment: Experiment, rate: float, p: Parameters) -> float:
    if (rate := real_number("the signal's rate", rate)) <= 0:
        raise InputError(f"the signal's rate is {rate:g}; it must be above 0")
    if not (experiment.timed and has_onsets(experiment)):
        raise InputError("a continuous signal needs an onset for every trial, and latencies")
    ends = (
        max(t.cue_onset_ms + t.cue_ms for t in run.sequence.trials)
        for g in experiment.groups
        for run in g.runs
    )
    samples = (
        sum(max(0, end) + p.post_cue_ms / experiment.schedules[0].time_scale for end in ends)
        * rate
        / 1000
    )
    check_memory(
        int(samples * 16 * (len(experiment.events) + len(experiment.by) + 2)), "choose a lower rate"
    )
    return rate


def signal_table(
    experiment: Experiment, predictions: Sequence[np.ndarray], rate: float, p: Parameters
) -> pd.DataFrame:
    """`predictions` has (trials, time, channels) for each group."""
    step_ms, keys, parts = (
        p.dt_ms / experiment.schedules[0].time_scale,
        group_columns(experiment),
        [],
    )
    for place, (group, prediction) in enumerate(zip(experiment.groups, predictions, strict=True)):
        ends = np.cumsum([len(run.sequence.trials) for run in group.runs])
        for number, (run, own) in enumerate(
            zip(group.runs, np.split(prediction, ends[:-1]), strict=True), 1
        ):
            samples = _sampled(run.sequence.trials, own, step_ms, rate, experiment.options.stream)
            part = pd.DataFrame(
                samples, columns=[f"prediction_{event}" for event in experiment.events]
            )
            part.insert(0, "time", np.arange(len(part)) / rate)
            parts.append(
                part.assign(run=number, **{name: values[place] for name, values in keys.items()})
            )
    table = pd.concat(parts, ignore_index=True)
    table.attrs["rate"] = rate
    return table


def _sampled(
    trials: Sequence[Trial], predictions: np.ndarray, step_ms: float, rate: float, stream: bool
) -> np.ndarray:
    onsets = np.array([trial.cue_onset_ms for trial in trials])
    if stream:  # the wait starts when the previous stimulus ends
        starts = np.array([t.cue_onset_ms - t.isi_ms for t in trials])
        starts[1:] = np.where(
            np.isnan(starts[1:]), [t.cue_onset_ms + t.cue_ms for t in trials[:-1]], starts[1:]
        )
        cut_at = np.append(starts[1:], math.inf)
    else:
        starts, cut_at = (
            onsets + [trial.cue_ms for trial in trials],
            np.append(onsets[1:], math.inf),
        )
    model_times = np.arange(predictions.shape[1]) * step_ms
    stops = np.minimum(starts + predictions.shape[1] * step_ms, cut_at)
    times = np.arange(math.ceil(np.nanmax([0, *stops]) * rate / 1000)) * (1000 / rate)
    samples = np.zeros((len(times), predictions.shape[2]))
    for start, stop, prediction in zip(starts, stops, predictions, strict=True):
        during = slice(*np.searchsorted(times, [start, stop]))
        for channel, course in enumerate(prediction.T):
            samples[during, channel] = np.interp(times[during] - start, model_times, course)
    return samples
