"""What a prediction is measured against: the target, and an ideal observer."""

import numpy as np

from meetcuda.parameters import Parameters
from meetcuda.task.schedule import Schedule
from meetcuda.task.trials import OMISSION, Trials

PAPER_RMSE_MS = 150


def block_targets(schedule: Schedule, p: Parameters) -> np.ndarray:
    """(blocks, time, channels): the probability that the event is under way."""
    shape = (len(schedule.blocks), p.post_cue_steps, len(schedule.events))
    targets = np.zeros(shape, np.float32)
    for target, block in zip(targets, schedule.blocks, strict=True):
        for channel, event in enumerate(schedule.events):
            for ms, share in block.latencies(event).items():
                target[p.steps(ms) : p.steps(ms + p.event_ms), channel] += block.p[event] * share
    return targets


def rmse_steps(schedule: Schedule, p: Parameters) -> int:
    """The paper's 150 ms, stretched to hold the latest event and cut to the trial."""
    if p.rmse_ms is not None:
        return p.steps(p.rmse_ms)
    ends = (ms + p.event_ms for b in schedule.blocks for e in b.isi for ms in b.latencies(e))
    return min(p.post_cue_steps, round(max([PAPER_RMSE_MS, *ends]) / p.dt_ms))


def rmse(prediction: np.ndarray, target: np.ndarray, steps: int) -> np.ndarray:
    """One value a trial, from two arrays of (trials, time, channels)."""
    error = np.subtract(prediction[:, :steps], target[:, :steps], dtype=np.float64)
    return np.sqrt(np.square(error).reshape(len(error), -1).mean(axis=1))


def new_tally(p: Parameters, channels: int) -> np.ndarray:
    """An observer's counts: a row for each time, then one for the events and one for the trials."""
    return np.zeros((p.post_cue_steps + 2, channels))


def observe(tally: np.ndarray, trials: Trials, p: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Count the trials into `tally`, in place, forgetting a fixed share before each.

    Returns:
        After each trial, the events' frequencies (trials, channels) and the frequency of each
        being under way (trials, time, channels).
    """
    history = np.empty((len(trials), *tally.shape))
    keep, length = 1 - p.observer_forgetting, p.steps(p.event_ms)
    outcomes = zip(trials.event.tolist(), trials.isi_steps.tolist(), strict=True)
    for index, (event, isi) in enumerate(outcomes):
        tally *= keep
        tally[-1] += 1
        if event != OMISSION:
            tally[-2, event] += 1
            tally[isi : isi + length, event] += 1
        history[index] = tally
    history /= history[:, -1:].copy()
    return history[:, -2], history[:, :-2]
