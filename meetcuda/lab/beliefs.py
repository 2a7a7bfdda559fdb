"""What a learner expected before each trial, and the regressors that follow from it.

The reservoir and its rivals all go through these functions, so that they are measured alike.
"""

from typing import NamedTuple

import numpy as np

from meetcuda.analysis.cues import latest_with
from meetcuda.analysis.summaries import likeliest_onset
from meetcuda.parameters import Parameters
from meetcuda.task.schedule import Schedule
from meetcuda.task.trials import OMISSION, UNTIMED, Trials

# An outcome that the model rules out, such as the first omission, would be infinitely surprising.
LEAST_PROBABILITY = 0.01
EXPECTATION_OFFSET = 0.02
UNTRAINED = 0.5
"""With weights of zero, both readouts give this."""
_CHUNK = 2000

Columns = dict[str, np.ndarray]


def before_each(after: np.ndarray, cue: np.ndarray, start: float = UNTRAINED) -> np.ndarray:
    """From what was expected after each trial: that of the latest earlier one with the same cue."""
    previous = np.full(len(cue), -1)
    for place in np.unique(cue):
        previous[1:] = np.where(cue[1:] == place, latest_with(cue == place)[:-1], previous[1:])
    before = after[previous]
    before[previous < 0] = start
    return before


class Timing(NamedTuple):
    """Of a timing readout, all that the regressors need. It is NaN where no latency is known.

    Attributes:
        latency: (trials, channels), the likeliest onset, in steps.
        strength: (trials,), its mean over the window of the event that came.
        density: (trials,), the probability of that onset, given that event.
        passed: (trials, channels), the probability of an earlier onset, given each event.
    """

    latency: np.ndarray
    strength: np.ndarray
    density: np.ndarray
    passed: np.ndarray

    @classmethod
    def of_readout(cls, when: np.ndarray, trials: Trials, window: int) -> "Timing":
        """From (trials, time, channels), the expectation that each event is under way."""
        pieces = []
        for first in range(0, len(when), _CHUNK):
            part = when[first : first + _CHUNK]
            sums = np.pad(part.cumsum(axis=1, dtype=np.float64), ((0, 0), (1, 0), (0, 0)))
            means = (sums[:, window:] - sums[:, :-window]) / window
            pieces.append(
                cls.of_onsets(means, likeliest_onset(part, window), trials[first : first + _CHUNK])
            )
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    @classmethod
    def of_onsets(cls, strength: np.ndarray, latency: np.ndarray, trials: Trials) -> "Timing":
        """From (trials, onsets, channels), how strongly each event is expected to start then."""
        trial, known = (
            np.arange(len(trials)),
            (trials.event != OMISSION) & (trials.isi_steps != UNTIMED),
        )
        density = strength + 1e-12
        density /= density.sum(axis=1, keepdims=True)
        passed = (density.cumsum(axis=1) - density)[trial, trials.isi_steps]
        actual = trial, trials.isi_steps, trials.event
        return cls(
            latency,
            np.where(known, strength[actual], np.nan),
            np.where(known, density[actual], np.nan),
            passed,
        )


def regressor_columns(
    what: np.ndarray,
    timing: Timing | None,
    trials: Trials,
    isi: np.ndarray,
    schedule: Schedule,
    p: Parameters,
) -> Columns:
    """`what` is (trials, channels), and `isi` is in the experiment's unit."""
    probability = what / np.maximum(1, what.sum(axis=1, keepdims=True, dtype=np.float64))
    trial, event = np.arange(len(isi)), trials.event
    expected = np.where(event == OMISSION, 1 - probability.sum(axis=1), probability[trial, event])
    latency = timing and schedule.experiment_time(timing.latency * p.dt_ms)
    columns = {}
    for channel, name in enumerate(schedule.events):
        columns[f"p_{name}"] = probability[:, channel]
        if latency is not None:
            columns[f"latency_{name}"] = latency[:, channel]
    columns["surprise"] = -np.log2(expected.clip(min=LEAST_PROBABILITY))
    columns["identity_error"] = 1 - expected
    if timing is None or latency is None:
        return columns
    columns["timing_error"] = isi - latency[trial, event]
    columns["expectation"] = expectation = what[trial, event] * timing.strength
    columns["timing_surprise"] = np.log2(
        (1 + EXPECTATION_OFFSET) / (expectation + EXPECTATION_OFFSET)
    )
    now = expected * timing.density
    still_to_come = np.maximum(1 - (probability * timing.passed).sum(axis=1), now + 1e-12)
    columns["hazard"] = now / still_to_come / schedule.experiment_time(p.dt_ms)
    return columns
