"""What a prediction is measured against: the target, and an ideal observer."""

from itertools import product

import numpy as np

from meetcuda.model.parameters import Parameters
from meetcuda.task.schedule import Schedule
from meetcuda.task.trials import OMISSION, UNTIMED, Trials

PAPER_RMSE_MS = 150


def block_targets(schedule: Schedule, p: Parameters) -> np.ndarray:
    """(blocks × cues, time, channels): the probability that the event is under way."""
    shape = (len(schedule.blocks), schedule.cue_count, p.post_cue_steps, len(schedule.events))
    targets = np.zeros(shape, np.float32)
    for target, block, own in zip(
        targets, schedule.blocks, schedule.block_parameters(p), strict=True
    ):
        for (place, cue), (channel, event) in product(
            schedule.cues_of(block).items(), enumerate(schedule.events)
        ):
            for ms, share in cue.latencies(event).items():
                target[place, p.steps(ms) : p.steps(ms + own.event_ms), channel] += (
                    cue.p[event] * share
                )
    return targets.reshape(-1, *shape[2:])


def block_probabilities(schedule: Schedule) -> np.ndarray:
    """(blocks × cues, channels)."""
    shares = np.zeros((len(schedule.blocks), schedule.cue_count, len(schedule.events)))
    for row, block in zip(shares, schedule.blocks, strict=True):
        for place, cue in schedule.cues_of(block).items():
            row[place] = [cue.p.get(event, 0.0) for event in schedule.events]
    return shares.reshape(-1, shares.shape[2])


def condition(schedule: Schedule, trials: Trials) -> np.ndarray:
    """Each trial's place in `block_targets` and `block_probabilities`."""
    return trials.block * schedule.cue_count + trials.cue


def rmse_steps(schedule: Schedule, p: Parameters) -> int:
    """The paper's 150 ms, stretched to hold the latest event and cut to the trial."""
    if p.rmse_ms is not None:
        return p.steps(p.rmse_ms)
    cues = (cue for block in schedule.blocks for cue in block.by_cue.values())
    ends = (ms + p.event_ms for cue in cues for e in cue.isi for ms in cue.latencies(e))
    return min(p.post_cue_steps, round(max([PAPER_RMSE_MS, *ends]) / p.dt_ms))


def squared_error(prediction: np.ndarray, target: np.ndarray) -> np.ndarray:
    error = prediction.astype(np.float64)
    error -= target
    return np.square(error, out=error)


def pooled_root(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(squares.reshape(len(squares), -1).mean(axis=1))


def mean_of_channel_roots(squares: np.ndarray) -> np.ndarray:
    """The measure that the paper's numbers fit: (..., time, channels) loses both."""
    roots = [np.sqrt(squares[..., channel].mean(axis=-1)) for channel in range(squares.shape[-1])]
    return sum(roots[1:], roots[0]) / len(roots)


def rmse(prediction: np.ndarray, target: np.ndarray, steps: int) -> np.ndarray:
    """One value a trial, from two arrays of (trials, time, channels)."""
    return pooled_root(squared_error(prediction[:, :steps], target[:, :steps]))


def paper_rmse(prediction: np.ndarray, target: np.ndarray) -> np.ndarray:
    return mean_of_channel_roots(squared_error(prediction, target))


def fuse(what: np.ndarray, when: np.ndarray) -> np.ndarray:
    """The prediction, from (..., channels) and (..., time, channels)."""
    fused = np.empty(when.shape, np.result_type(what, when))
    for channel in range(when.shape[-1]):  # NumPy is slow to broadcast over so short an axis
        np.multiply(when[..., channel], what[..., channel, None], out=fused[..., channel])
    return fused


def new_tally(p: Parameters, channels: int, cues: int = 1) -> np.ndarray:
    """An observer's counts: a row for each time, then one for the events and one for the trials.

    With several cues it keeps such a table for each.
    """
    each = (p.post_cue_steps + 2, channels)
    return np.zeros((cues, *each) if cues > 1 else each)


def observe(tally: np.ndarray, trials: Trials, p: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Count the trials into `tally`, in place, forgetting a fixed share before each.

    Returns:
        After each trial, the events' frequencies (trials, channels) and the frequency of each
        being under way (trials, time, channels).
    """
    tables = tally.reshape(-1, *tally.shape[-2:])
    history = np.zeros((len(trials), *tables.shape[1:]))
    came = np.flatnonzero(trials.event != OMISSION)
    timed = came[trials.isi_steps[came] != UNTIMED, None]
    history[:, -1] = history[came, -2, trials.event[came]] = 1
    history[
        timed, trials.isi_steps[timed] + np.arange(p.steps(p.event_ms)), trials.event[timed]
    ] = 1
    keep, latest, kept = (
        np.array(1 - p.observer_forgetting),
        list(tables),
        np.empty(tables.shape[1:]),
    )
    for counts, cue in zip(history, trials.cue.tolist(), strict=True):
        latest[cue] = np.add(np.multiply(latest[cue], keep, kept), counts, counts)
    tables[:] = latest
    history /= history[:, -1:, :1].copy()
    return history[:, -2], history[:, :-2]
