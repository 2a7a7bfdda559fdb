"""The rivals: simple learners that see the same trials as the reservoir."""

from collections.abc import Collection

import numpy as np

from meetcuda.lab.fit.believer import Believer
from meetcuda.lab.fit.learner import Grid
from meetcuda.lab.fit.study import RATES
from meetcuda.lab.regressors.beliefs import (
    Timing,
    latest_trials,
    taken_from,
    timing_of_onsets,
    timing_of_readout,
)
from meetcuda.model.parameters import Parameters
from meetcuda.task.trials import OMISSION, UNTIMED, Trials

_BLOCK = 64


def _discounted(values: np.ndarray, keep: np.ndarray, cue: np.ndarray) -> np.ndarray:
    """(rates, trials, ...): after each trial, its value plus `keep` times its cue's last sum."""
    sums = np.array(np.broadcast_to(values, np.broadcast_shapes(values.shape, keep.shape)), float)
    for place in (cues := np.unique(cue)):
        own = cue == place if len(cues) > 1 else slice(None)
        part = sums[:, own]
        kept = np.broadcast_to(keep, (len(sums), len(cue), *keep.shape[2:]))[:, own].copy()
        # Each pass doubles the number of trials that a sum has taken in.
        for reach in 2 ** np.arange((part.shape[1] - 1).bit_length()):
            part[:, reach:] += kept[:, reach:] * part[:, :-reach]
            kept[:, reach:] = kept[:, reach:] * kept[:, :-reach]
        sums[:, own] = part
    return sums


def _came(trials: Trials, channels: int, timed: bool = False) -> np.ndarray:
    known = (trials.event != OMISSION) & ((trials.isi_steps != UNTIMED) | (not timed))
    return (trials.event[:, None] == np.arange(channels)) & known[:, None]


def _delta(
    values: np.ndarray, counts: np.ndarray, cue: np.ndarray, rates: np.ndarray, start: float
) -> np.ndarray:
    """x += rate × (value − x), wherever a trial counts."""
    rates = rates[:, None, None]
    return start + rates * _discounted((values - start) * counts, 1 - rates * counts, cue)


def _stacked(each_rate: list[Timing]) -> Timing:
    return {name: np.array([one[name] for one in each_rate]) for name in each_rate[0]}


def delta_timing(
    trials: Trials, p: Parameters, channels: int, rates: np.ndarray, parts: Collection[str]
) -> Timing:
    """It tracks each event's latency, and the variance of its timing errors."""
    came, middle = _came(trials, channels, timed=True), (p.onset_count - 1) / 2
    isi, previous = trials.isi_steps[:, None], latest_trials(trials.cue, trials.cue)
    latency = taken_from(_delta(isi, came, trials.cue, rates, middle), previous, middle)
    if set(parts) == {"latency"}:
        return {"latency": latency}
    variance = _delta((isi - latency) ** 2, came, trials.cue, rates, middle**2)
    # Like the reservoir, it is given an event's window, and times no more finely than that.
    window, each_rate = p.steps(p.event_ms), []
    spreads = taken_from(variance, previous, middle**2) + window**2 / 6
    for mean, spread in zip(latency[:, :, None], spreads[:, :, None], strict=True):
        bell = np.exp(-((np.arange(p.onset_count)[:, None] - mean) ** 2) / (2 * spread))
        each_rate.append(
            timing_of_onsets(bell * window / np.sqrt(2 * np.pi * spread), trials.isi_steps)
        )
    return _stacked(each_rate) | {"latency": latency}


class DeltaRule(Believer):
    """It moves each probability and latency by a share of its error."""

    name = "delta"
    # It has a point estimate, so it gets the latency's difference and distance from that.
    of_timed_responses = ("surprise", "timing_error", "timing_distance")
    ranges = dict.fromkeys(RATES, (0.01, 1))
    unfitted_rate = 0.1

    def beliefs(self, group: int, grid: Grid) -> list[tuple[np.ndarray, Timing, float]]:
        study, trials = self.study, self.study.trials[group]
        channels, chance = len(study.experiment.events), 1 / study.outcomes
        what, when = (grid.get(name, np.array([self.unfitted_rate])) for name in RATES)
        came = _came(trials, channels)
        timing = delta_timing(trials, study.p, channels, when, self.parts) if self.parts else {}
        return [(_delta(came, np.ones_like(came), trials.cue, what, chance), timing, chance)]


class PreviousTrial(DeltaRule):
    """It expects the last trial again."""

    name, ranges, unfitted_rate = "previous", {}, 1.0


class NoLearning(DeltaRule):
    """With no response to fit, this is the baseline."""

    name, ranges, unfitted_rate = "covariates", {}, 0.0


def observer_timing(
    trials: Trials, p: Parameters, channels: int, forgetting: np.ndarray, parts: Collection[str]
) -> Timing:
    """It counts the times at which each event was under way, with a flat prior of one trial."""
    window, came = p.steps(p.event_ms), _came(trials, channels, timed=True)
    flat, onsets = window / p.post_cue_steps, trials.isi_steps.clip(min=0)
    if "latency" in parts:
        since = np.arange(p.post_cue_steps) - onsets[:, None]
        previous = latest_trials(trials.cue, trials.cue)
        under_way, each_rate = ((since >= 0) & (since < window))[..., None] & came[:, None], []
        for keep in 1 - forgetting[:, None, None, None, None]:
            (seen,) = _discounted(under_way[None], keep, trials.cue)
            when = ((seen + flat) / (seen.sum(axis=1, keepdims=True) / window + 1))[previous]
            when[previous < 0] = flat
            each_rate.append(timing_of_readout(when, onsets, window, parts))
        return _stacked(each_rate)
    # All else is linear in the counts: what an onset adds to a window, to those before, and to all.
    places = np.arange(p.onset_count)
    overlap = (1 - np.abs(places[:, None] - places) / window).clip(min=0)
    adds = np.broadcast_arrays(
        overlap, overlap.cumsum(axis=1) - overlap, overlap.sum(axis=1, keepdims=True), 1
    )
    sums = np.empty((len(adds), len(forgetting), *came.shape))
    for own in (trials.cue == place for place in np.unique(trials.cue)):
        sums[:, :, own] = _discounted_pairs(np.array(adds), onsets[own], came[own], 1 - forgetting)
    now, before, everywhere, count = sums
    everywhere = everywhere + flat * p.onset_count
    return {
        "strength": (now + flat) / (count + 1),
        "density": (now + flat) / everywhere,
        "passed": (before + flat * onsets[:, None]) / everywhere,
    }


def _discounted_pairs(
    tables: np.ndarray, onsets: np.ndarray, came: np.ndarray, keep: np.ndarray
) -> np.ndarray:
    """(tables, rates, trials, channels): sums of table[an earlier trial's onset, this one's].

    The trials of a block are paired directly, and earlier ones by their count at each onset.
    """
    counts, blocks = np.zeros((len(keep), came.shape[1], tables.shape[1])), []
    for first in range(0, len(onsets), _BLOCK):
        at, seen = onsets[first : first + _BLOCK], came[first : first + _BLOCK].astype(float)
        steps = np.arange(len(at))
        decay, lags = keep[:, None] ** steps, steps[:, None] - 1 - steps
        within = (
            tables[:, None, at, at[:, None]] * (decay[:, lags.clip(min=0)] * (lags >= 0))
        ) @ seen
        blocks.append(within + (counts @ tables[:, None, :, at]).swapaxes(2, 3) * decay[..., None])
        counts *= keep[:, None, None] ** len(at)
        counts += (decay[:, None, ::-1] * seen.T) @ (at[:, None] == np.arange(tables.shape[1]))
    return np.concatenate(blocks, axis=2)


class IdealObserver(Believer):
    """It counts outcomes and their times, forgets a share each trial, and has a flat prior."""

    name = "observer"
    of_timed_responses = ("timing_surprise", "log_hazard")
    ranges = {"forgetting": (0.003, 0.9)}

    def beliefs(self, group: int, grid: Grid) -> list[tuple[np.ndarray, Timing, float]]:
        study, trials = self.study, self.study.trials[group]
        p, channels = study.p, len(study.experiment.events)
        forgetting = grid.get("forgetting", np.array([p.observer_forgetting]))
        outcomes = np.c_[_came(trials, channels), np.ones(len(trials))]
        counts = _discounted(outcomes[None], 1 - forgetting[:, None, None], trials.cue)
        what = (counts[..., :-1] + 1) / (counts[..., -1:] + study.outcomes)
        timing = observer_timing(trials, p, channels, forgetting, self.parts) if self.parts else {}
        return [(what, timing, 1 / study.outcomes)]
