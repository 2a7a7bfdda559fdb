"""What a learner expected before each trial, and the regressors that follow from it.

The reservoir and its rivals all go through these functions, so that they are measured alike.
Arrays may have more dimensions in front, such as one for each learning rate.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from meetcuda.analysis.summaries import likeliest_onset
from meetcuda.model.parameters import Parameters
from meetcuda.task.schedule import Schedule
from meetcuda.task.trials import OMISSION, UNTIMED, Trials

# An outcome that the model rules out, such as the first omission, would be infinitely surprising.
LEAST_PROBABILITY = 0.01
EXPECTATION_OFFSET = 0.02
UNTRAINED = 0.5
"""With weights of zero, both readouts give this."""
# The share of a predicted distribution that is spread evenly, so that no outcome is impossible.
LAPSE = 0.01
_CHUNK = 2000

Columns = dict[str, np.ndarray]
Timing = dict[str, np.ndarray]
"""Of a timing readout, what the regressors need. Each has a last dimension for the channels.

- `strength`: its mean over the window of the event that came.
- `density`: the probability of that onset, given each event.
- `passed`: the probability of an earlier onset, given each event.
- `latency`: the likeliest onset, in steps.
- `curve`: the readout itself, with a dimension for time before the last.
"""
ALL_TIMING = ("strength", "density", "passed", "latency")
_NEEDS = {
    "timing_error": {"latency"},
    "timing_distance": {"latency"},
    **{n: {"strength"} for n in ("expectation", "timing_surprise", "readiness", "log_readiness")},
    **{name: {"density", "passed"} for name in ("hazard", "log_hazard", "log_likelihood")},
}
_WITHOUT_IDENTITY = ("timing_error", "timing_distance", "readiness", "log_readiness", "isi")


def timing_needed(name: str) -> set[str]:
    """The parts of a `Timing` that a regressor is made from."""
    return {"latency"} if name.startswith("latency_") else _NEEDS.get(name, set())


def needs_identity(name: str) -> bool:
    return not (name in _WITHOUT_IDENTITY or name.startswith("latency_"))


def latest_trials(cue: np.ndarray, asked: np.ndarray, inclusive: bool = False) -> np.ndarray:
    """For each trial, the latest earlier one that had the cue it asks about, or -1."""
    latest = np.full(len(cue), -1)
    for place in np.unique(cue):
        own, asking = np.flatnonzero(cue == place), np.flatnonzero(asked == place)
        latest[asking] = np.append(-1, own)[np.searchsorted(own, asking + inclusive)]
    return latest


def taken_from(after: np.ndarray, trials: np.ndarray, start: float = UNTRAINED) -> np.ndarray:
    """From (..., trials, channels): what was expected after these trials, or at the start."""
    values = after[..., trials, :]
    values[..., trials < 0, :] = start
    return values


def timing_of_readout(
    when: np.ndarray, onsets: np.ndarray, window: int, parts: Collection[str] = ALL_TIMING
) -> Timing:
    """From (..., time, channels), the expectation that each event is under way.

    Args:
        onsets: (...), the step at which each trial's event came. It is broadcast.
    """
    lead, onsets = when.shape[:-2], np.broadcast_to(onsets.clip(min=0), when.shape[:-2])
    if set(parts) == {"strength"}:
        steps = (onsets[..., None] + np.arange(window))[..., None]
        return {"strength": np.take_along_axis(when, steps, -2).mean(axis=-2, dtype=np.float64)}
    # NumPy's order of adding depends on the layout in memory, and so would the last bit.
    when = np.ascontiguousarray(when).reshape(-1, *when.shape[-2:])
    onsets, pieces = onsets.ravel(), []
    for some in (slice(first, first + _CHUNK) for first in range(0, len(when), _CHUNK)):
        sums = np.pad(when[some].cumsum(axis=1, dtype=np.float64), ((0, 0), (1, 0), (0, 0)))
        piece = timing_of_onsets((sums[:, window:] - sums[:, :-window]) / window, onsets[some])
        piece |= {"latency": likeliest_onset(when[some], window)} if "latency" in parts else {}
        pieces.append(piece | {"curve": when[some]})
    joined = {name: np.concatenate([piece[name] for piece in pieces]) for name in parts}
    return {name: values.reshape(*lead, *values.shape[1:]) for name, values in joined.items()}


def timing_of_onsets(strength: np.ndarray, onsets: np.ndarray) -> Timing:
    """From (trials, onsets, channels), how strongly each event is expected to start then."""
    actual = np.arange(len(onsets)), onsets.clip(min=0)
    density = strength + 1e-12
    density /= density.sum(axis=1, keepdims=True)
    passed = density.cumsum(axis=1)[actual] - density[actual]
    return {"strength": strength[actual], "density": density[actual], "passed": passed}


class Regressors:
    """Each column is worked out when it is asked for.

    Args:
        what: (..., trials, channels), the identity readout.
        isi: The latencies, in the experiment's unit.
    """

    def __init__(
        self,
        what: np.ndarray,
        timing: Timing,
        trials: Trials,
        isi: np.ndarray,
        schedule: Schedule,
        p: Parameters,
    ) -> None:
        self._what, self._timing, self._trials = what, timing, trials
        self.isi, self._schedule, self._p = isi, schedule, p

    def __getitem__(self, name: str) -> np.ndarray:
        kind, _, event = name.partition("_")
        if kind in ("p", "latency"):
            each = self.probabilities if kind == "p" else self._latencies
            return each[..., self._schedule.events.index(event)]
        return getattr(self, name)

    def standard(self, readiness: bool = False) -> Columns:
        """The columns that users get."""
        kinds = ("p", "latency") if self._timing else ("p",)
        names = [f"{kind}_{event}" for event in self._schedule.events for kind in kinds]
        names += ["surprise", "identity_error"]
        if self._timing:
            names += ["timing_error", "expectation", "timing_surprise", "hazard"]
            names += ["readiness"] if readiness else []
        return {name: self[name] for name in names}

    def _of_event(self, values: np.ndarray) -> np.ndarray:
        return values[..., np.arange(len(self._trials)), self._trials.event]

    def _where_timed(self, values: np.ndarray) -> np.ndarray:
        known = (self._trials.event != OMISSION) & (self._trials.isi_steps != UNTIMED)
        return np.where(known, values, np.nan)

    @cached_property
    def probabilities(self) -> np.ndarray:
        return self._what / np.maximum(1, self._what.sum(axis=-1, keepdims=True, dtype=np.float64))

    @cached_property
    def _expected(self) -> np.ndarray:
        """The probability of the outcome."""
        each = self.probabilities
        return np.where(self._trials.event == OMISSION, 1 - each.sum(axis=-1), self._of_event(each))

    @cached_property
    def _latencies(self) -> np.ndarray:
        return self._schedule.experiment_time(self._timing["latency"] * self._p.dt_ms)

    @property
    def surprise(self) -> np.ndarray:
        return -np.log2(self._expected.clip(min=LEAST_PROBABILITY))

    @property
    def identity_error(self) -> np.ndarray:
        return 1 - self._expected

    @property
    def uncertainty(self) -> np.ndarray:
        """The entropy of the outcomes, in bits."""
        each = self.probabilities
        each = np.concatenate([each, 1 - each.sum(axis=-1, keepdims=True)], axis=-1).clip(min=1e-12)
        return -(each * np.log2(each)).sum(axis=-1)

    @property
    def timing_error(self) -> np.ndarray:
        return self.isi - self._of_event(self._latencies)

    @property
    def timing_distance(self) -> np.ndarray:
        return np.abs(self.timing_error)

    @cached_property
    def expectation(self) -> np.ndarray:
        strength = self._where_timed(self._of_event(self._timing["strength"]))
        return self._of_event(self._what) * strength

    @property
    def timing_surprise(self) -> np.ndarray:
        return np.log2((1 + EXPECTATION_OFFSET) / (self.expectation + EXPECTATION_OFFSET))

    @property
    def readiness(self) -> np.ndarray:
        return self._where_timed(self._timing["strength"].sum(axis=-1))

    @property
    def log_readiness(self) -> np.ndarray:
        return np.log(self.readiness + EXPECTATION_OFFSET)

    @property
    def _density(self) -> np.ndarray:
        return self._where_timed(self._of_event(self._timing["density"]))

    @property
    def hazard(self) -> np.ndarray:
        now, passed = self._expected * self._density, self.probabilities * self._timing["passed"]
        step = self._schedule.step_length(self._trials.isi_steps * self._p.dt_ms, self._p.dt_ms)
        return now / np.maximum(1 - passed.sum(axis=-1), now + 1e-12) / step

    @property
    def log_hazard(self) -> np.ndarray:
        return np.log(self.hazard + LAPSE / self._schedule.experiment_time(self._p.post_cue_ms))

    def log_likelihood(self, outcomes: int) -> np.ndarray:
        """Of each trial's outcome and latency, in a design with so many kinds of outcome."""
        given = self._expected
        if outcomes == self._what.shape[-1]:  # every model knows that some event will come
            given = self._of_event(self._what) / self._what.sum(axis=-1)
        likelihood = np.log((1 - LAPSE) * given + LAPSE / outcomes)
        if not self._timing:
            return likelihood
        timed = np.log((1 - LAPSE) * self._density + LAPSE / self._p.onset_count)
        return likelihood + np.nan_to_num(timed)
