"""The rivals: simple learners that see the same trials as the reservoir."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from meetcuda.lab.beliefs import Timing, before_each
from meetcuda.parameters import Parameters
from meetcuda.task.trials import OMISSION, UNTIMED, Trials


class Beliefs(NamedTuple):
    """One learner's, through one group's trials, at each of several rates.

    Attributes:
        what: For each identity rate, (trials, channels).
        timing: For each timing rate. It is empty if the timing is not needed.
    """

    what: Sequence[np.ndarray]
    timing: Sequence[Timing]


class Setting(NamedTuple):
    """All that a learner is told.

    Attributes:
        outcomes: How many kinds there are: the events, and omissions if the design has any.
        after: Whether identity is asked for after each trial's outcome, and not before.
    """

    trials: Trials
    p: Parameters
    channels: int
    outcomes: int
    timed: bool
    after: bool

    def as_asked(self, after_each: np.ndarray, start: float) -> np.ndarray:
        return after_each if self.after else before_each(after_each, self.trials.cue, start)

    @property
    def onsets(self) -> int:
        return self.p.post_cue_steps - self.p.steps(self.p.event_ms) + 1


Learner = Callable[[Setting, np.ndarray, np.ndarray], Beliefs]
"""Takes the identity rates and the timing rates."""


def _discounted(
    values: np.ndarray, counts: np.ndarray, cue: np.ndarray, keep: np.ndarray
) -> np.ndarray:
    """(rates, trials, ...): after each trial, its cue's sum of values.

    Wherever a trial `counts`, the sum so far is first multiplied by `keep`.
    """
    sums, latest = (
        np.zeros((len(keep), *values.shape)),
        np.zeros((cue.max() + 1, len(keep), *values.shape[1:])),
    )
    keep = keep.reshape(-1, *[1] * (values.ndim - 1))
    for trial, own in enumerate(cue):
        latest[own] = sums[:, trial] = (
            latest[own] * np.where(counts[trial], keep, 1) + values[trial]
        )
    return sums


def _came(setting: Setting, timed: bool = False) -> np.ndarray:
    trials = setting.trials
    known = (trials.event != OMISSION) & ((trials.isi_steps != UNTIMED) | (not timed))
    return (trials.event[:, None] == np.arange(setting.channels)) & known[:, None]


def _delta(
    values: np.ndarray, counts: np.ndarray, cue: np.ndarray, rates: np.ndarray, start: float
) -> np.ndarray:
    """x += rate × (value − x), wherever a trial counts."""
    return start + rates[:, None, None] * _discounted(
        (values - start) * counts, counts, cue, 1 - rates
    )


def delta_rule(setting: Setting, what_rates: np.ndarray, when_rates: np.ndarray) -> Beliefs:
    """It tracks each event's probability, its latency, and the variance of its timing errors."""
    trials, chance, came = setting.trials, 1 / setting.outcomes, _came(setting)
    what = [
        setting.as_asked(w, chance)
        for w in _delta(came, np.ones_like(came), trials.cue, what_rates, chance)
    ]
    timing, came, middle = [], _came(setting, timed=True), (setting.onsets - 1) / 2
    isi, window = trials.isi_steps[:, None], setting.p.steps(setting.p.event_ms)
    for rate in when_rates[:, None] if setting.timed else ():
        latency = before_each(_delta(isi, came, trials.cue, rate, middle)[0], trials.cue, middle)
        variance = before_each(
            _delta((isi - latency) ** 2, came, trials.cue, rate, middle**2)[0],
            trials.cue,
            middle**2,
        )
        # Like the reservoir, it is given an event's window, and times no more finely than that.
        spread = variance[:, None] + window**2 / 6
        bell = np.exp(
            -((np.arange(setting.onsets)[:, None] - latency[:, None]) ** 2) / (2 * spread)
        )
        timing.append(
            Timing.of_onsets(bell * window / np.sqrt(2 * np.pi * spread), latency, trials)
        )
    return Beliefs(what, timing)


def ideal_observer(
    setting: Setting, forgetting: np.ndarray, when_forgetting: np.ndarray
) -> Beliefs:
    """It counts outcomes and their times, forgets a share each trial, and has a flat prior."""
    trials, came, p = setting.trials, _came(setting), setting.p
    always = np.ones((len(trials), 1), bool)
    counts = _discounted(np.hstack([came, always]), always, trials.cue, 1 - forgetting)
    what = (counts[..., :-1] + 1) / (counts[..., -1:] + setting.outcomes)
    timing, window = [], p.steps(p.event_ms)
    since = np.arange(p.post_cue_steps) - trials.isi_steps[:, None]
    flat = window / p.post_cue_steps
    for share in when_forgetting[:, None] if setting.timed else ():
        under_way = ((since >= 0) & (since < window))[..., None] & _came(setting, timed=True)[
            :, None
        ]
        (seen,) = _discounted(under_way, always, trials.cue, 1 - share)
        when = (seen + flat) / (seen.sum(axis=1, keepdims=True) / window + 1)
        timing.append(Timing.of_readout(before_each(when, trials.cue, flat), trials, window))
    return Beliefs([setting.as_asked(each, 1 / setting.outcomes) for each in what], timing)
