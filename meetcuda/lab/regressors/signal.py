"""Lays each trial's prediction out on the recording's clock."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from meetcuda.arguments import real_number
from meetcuda.errors import InputError
from meetcuda.lab.regressors.columns import run_columns
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.limits import check_memory
from meetcuda.model.parameters import Parameters
from meetcuda.task.schedule import MS_PER_UNIT, Schedule

# With fewer samples than this in an event's window, single points would miss its course.
SAMPLES_IN_A_WINDOW = 3


def _step_edges(schedule: Schedule, p: Parameters) -> np.ndarray:
    """When each of the model's steps begins, and the last ends, in the experiment's ms."""
    steps = np.arange(p.post_cue_steps + 1)
    if schedule.log_span_ms is None:
        return steps * (p.dt_ms / schedule.time_scale)
    return schedule.experiment_time(steps * p.dt_ms) * MS_PER_UNIT[schedule.time_unit]


def check_signal(table: TrialTable, schedule: Schedule, rate: float, p: Parameters) -> float:
    if (rate := real_number("the signal's rate", rate)) <= 0:
        raise InputError(f"the signal's rate is {rate:g}; it must be above 0")
    if not table.timed.any() or np.isnan(table["onset_ms"]).any():
        raise InputError("a continuous signal needs an onset for every trial, and latencies")
    ends, trial_ms = table["onset_ms"] + table["duration_ms"], _step_edges(schedule, p)[-1]
    samples = sum(max(0, ends[run].max()) + trial_ms for run in table.runs) * rate / 1000
    columns = len(schedule.events) + len(table.about.by) + 4
    check_memory(int(samples * 16 * columns), "choose a lower rate")
    return rate


def signal_table(
    table: TrialTable,
    schedule: Schedule,
    predictions: Sequence[np.ndarray],
    rate: float,
    p: Parameters,
) -> pd.DataFrame:
    """`predictions` has (trials, time, channels) for each group."""
    edges, parts = _step_edges(schedule, p), []
    each_trial = [trial for group in predictions for trial in group]
    keys = {"run": table["run"]} | run_columns(table)
    for run in table.runs:
        spans = _spans(table, run, edges, p.steps(p.event_ms))
        samples = _sampled(*spans, each_trial[run], edges, rate, p.steps(p.event_ms))
        part = pd.DataFrame(samples, columns=[f"prediction_{name}" for name in schedule.events])
        part.insert(0, "time", np.arange(len(part)) / rate)
        parts.append(part.assign(**{name: values[run.start] for name, values in keys.items()}))
    signal = pd.concat(parts, ignore_index=True)
    signal.attrs["rate"] = rate
    return signal


def _spans(
    table: TrialTable, run: slice, edges: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray]:
    """When each trial's prediction starts and stops."""
    onsets, isi = table["onset_ms"][run], table["isi_ms"][run]
    ends = onsets + table["duration_ms"][run]
    if not table.about.stream:
        return ends, np.minimum(ends + edges[-1], np.append(onsets[1:], math.inf))
    # The wait starts when the previous stimulus ends, and the next wait overlaps this window.
    starts = np.where(np.isnan(isi), np.append(math.nan, ends[:-1]), onsets - isi)
    steps = np.interp(onsets - starts, edges, np.arange(len(edges)))
    window_ends = starts + np.interp(steps + window, np.arange(len(edges)), edges)
    cuts = np.fmax(np.append(starts[1:], math.inf), window_ends)
    return starts, np.minimum(starts + edges[-1], cuts)


def _sampled(
    starts: np.ndarray,
    stops: np.ndarray,
    predictions: Sequence[np.ndarray],
    edges: np.ndarray,
    rate: float,
    window: int,
) -> np.ndarray:
    count, period = math.ceil(np.nanmax([0, *stops]) * rate / 1000), 1000 / rate
    # At a low rate, an odd number of points stands for each sample's interval.
    finest = edges[window] / SAMPLES_IN_A_WINDOW
    points = 1 if period <= finest else 2 * math.ceil(2 * period / finest) + 1
    count += int(points > 1)
    sums, fine = np.zeros((count, predictions[0].shape[1])), period / points
    spans = [
        (math.ceil(start / fine - 1e-9), math.ceil(stop / fine - 1e-9))
        for start, stop in zip(np.nan_to_num(starts), np.nan_to_num(stops), strict=True)
    ]
    # Each trial's points are laid over what the trials before it left of theirs.
    first, open_values = 0, sums[:0]
    for (begin, end), start, prediction in zip(spans, starts, predictions, strict=True):
        begin, end = max(begin, -(points // 2)), min(end, count * points - points // 2)
        if end <= begin:
            continue
        times = np.arange(begin, end) * fine - start
        values = np.column_stack([np.interp(times, edges[:-1], course) for course in prediction.T])
        earlier = open_values[max(0, begin - first) :]
        both = np.zeros((2, max(len(values), len(earlier)), values.shape[1]))
        both[0, : len(values)], both[1, : len(earlier)] = values, earlier
        first, open_values = begin, both.max(axis=0)
        samples = (np.arange(begin, begin + len(open_values)) + points // 2) // points
        np.add.at(sums, samples, open_values - both[1])
    return sums / points
