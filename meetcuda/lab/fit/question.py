"""What a fit asks of its models, and the common base of those that hold beliefs about trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from meetcuda.errors import InputError, check_known
from meetcuda.lab.fit.learner import Grid, History, Learner
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.regressors.beliefs import (
    LEAST_PROBABILITY,
    Regressors,
    Timing,
    latest_trials,
    needs_identity,
    taken_from,
    timing_needed,
)
from meetcuda.lab.regressors.experiment import ScheduledTrials
from meetcuda.lab.trials.trial_table import OMITTED
from meetcuda.model.parameters import Parameters
from meetcuda.task.trials import Trials, draw_trials

RATES = ("learning_rate_what", "learning_rate_when")
_RT_SIGNS = {
    **dict.fromkeys(("surprise", "identity_error", "uncertainty"), 1),
    **dict.fromkeys(("timing_surprise", "timing_distance"), 1),
    **dict.fromkeys(("expectation", "hazard", "log_hazard", "readiness", "log_readiness"), -1),
    "timing_error": -1,
}
_OF_THE_OUTCOME = ("surprise", "identity_error")
_OF_THE_LATENCY = (*(name for name in _RT_SIGNS if timing_needed(name)), "isi")


@dataclass(frozen=True, eq=False)
class Question:
    """All that the built-in models are told.

    Attributes:
        event: The one that the response is about.
        options: Of a choice among three or more events, their channels.
        saw_event: Whether a trial's event had come when the person responded.
        signed: Whether it is known which way the response should go.
        varies: Whether anyone's outcomes vary, and whether anyone's latencies do.
    """

    experiment: ScheduledTrials
    p: Parameters
    fitting: FitOptions
    event: str | None
    options: tuple[int, ...]
    saw_event: bool
    signed: bool
    varies: tuple[bool, bool]

    @cached_property
    def trials(self) -> list[Trials]:
        """Each group's, in the model's steps."""
        return [draw_trials(schedule, self.p, 0) for schedule in self.experiment.schedules]

    @cached_property
    def outcomes(self) -> int:
        """How many kinds there are: the events, and omissions if the design has any."""
        return len(self.experiment.events) + (not self.experiment.table.came.all())

    @property
    def timed_response(self) -> bool:
        return self.fitting.kind == "rt" and self.saw_event and self.experiment.timed

    def history(self, group: int) -> History:
        table, rows = self.experiment.table, self.experiment.table.groups[group]
        cues = np.array([cue or "" for cue in table["cue"][rows]], object)
        events = table["event"][rows].copy()
        return History(self.experiment.events, events, cues, table["isi_ms"][rows] / 1000, group)

    def asked_after(self, group: int) -> np.ndarray:
        """For each trial, the trial after which the belief that it asks about was formed."""
        cue, after = self.trials[group].cue, self.fitting.given == "after"
        if not (after and self.experiment.table.about.design == "transitions"):
            return latest_trials(cue, cue, inclusive=after)
        # The report is about the next stimulus, whose cue is the one just seen.
        cues = {name: place for place, name in enumerate(self.experiment.schedules[group].cues)}
        coming = [cues.get(event or OMITTED, -1) for event in self.history(group).event]
        return latest_trials(cue, np.array(coming), inclusive=True)

    def chosen_predictors(self) -> list[str]:
        """Those that the user named, if any. Each must use only what the person had seen."""
        names = [n.strip() for text in self.fitting.predictors or () for n in text.split(",")]
        events, is_rt = self.experiment.events, self.fitting.kind == "rt"
        known = [*_OF_THE_OUTCOME, "uncertainty", *(f"p_{event}" for event in events)]
        known += ["log_odds"] * bool(self.event or self.options)
        if self.experiment.timed and is_rt:
            known += [*_OF_THE_LATENCY, *(f"latency_{event}" for event in events)]
        for name in names:
            check_known("predictor", name, known)
            if name in (*_OF_THE_OUTCOME, *_OF_THE_LATENCY) and not self.saw_event:
                raise InputError(
                    f"{name} depends on the trial's event, which had not come when the person "
                    "responded"
                )
            if name in _OF_THE_OUTCOME and not is_rt:
                raise InputError(
                    f"{name} comes from the belief before the outcome, and a response that is "
                    "given after it is predicted from the belief after it"
                )
            if self.options and name != "log_odds":
                raise InputError("a choice among three or more is predicted from log_odds alone")
        return names


class Believer(Learner):
    """A model that expects events and their times. Its predictors are made from those beliefs."""

    of_timed_responses: Sequence[str] = ("timing_surprise",)
    ranges: Mapping[str, tuple[float, float]] = {}
    """Of the rates of identity and of timing, or of one for both."""

    def __init__(self, question: Question) -> None:
        self.question, self.predictors = question, self._predictors(question)
        timed = question.experiment.timed
        self.parts = tuple(sorted({p for n in self.predictors for p in timing_needed(n) if timed}))
        informed = np.logical_and(
            question.varies, [any(map(needs_identity, self.predictors)), bool(self.parts)]
        )
        informed = informed if len(self.ranges) == 2 else [informed.any()] * len(self.ranges)
        self.parameters = {
            n: span for (n, span), on in zip(self.ranges.items(), informed, strict=True) if on
        }
        if question.fitting.kind == "rt":
            self.signs = _RT_SIGNS | {f"p_{question.event}": -1, "log_odds": -1}
        elif question.signed:
            self.signs = {f"p_{question.event}": 1, "log_odds": 1}

    def _predictors(self, question: Question) -> list[str]:
        kind = question.fitting.kind
        if kind is None:
            return ["log_likelihood"]
        if chosen := question.chosen_predictors():
            return chosen
        if question.timed_response:
            return [n for n in self.of_timed_responses if n != "surprise" or question.varies[0]]
        if kind == "rt":
            return ["surprise" if question.saw_event else "uncertainty"]
        return ["log_odds" if kind == "choice" else f"p_{question.event}"]

    def beliefs(self, group: int, grid: Grid) -> list[tuple[np.ndarray, Timing, float]]:
        """For each seed: identity after each trial, timing before it, and identity at the start.

        Both have a first dimension for their rates.
        """
        raise NotImplementedError

    def predict(self, trials: History, **parameters: Any) -> Mapping[str, ArrayLike]:
        grid = {name: np.array([value]) for name, value in parameters.items()}
        return {name: values[0] for name, values in self.predict_grid(trials, grid).items()}

    def predict_grid(self, trials: History, grid: Grid) -> Mapping[str, np.ndarray]:
        question, experiment, group = self.question, self.question.experiment, trials.group
        asked, isi = (
            question.asked_after(group),
            experiment.latencies[experiment.table.groups[group]],
        )
        each_seed = []
        for what, timing, start in self.beliefs(group, grid):
            what = taken_from(what, asked, start)
            rates: tuple[int, ...] = (max(len(what), *map(len, timing.values()), 1),)
            if len(self.ranges) == 2:
                what, rates = what[:, None], (len(what), max(map(len, timing.values()), default=1))
            regressors = Regressors(
                what, timing, question.trials[group], isi, experiment.schedules[group], question.p
            )
            shape = (len(trials), *[len(trials.events)] * bool(question.options))
            columns = (self._column(regressors, name) for name in self.predictors)
            each_seed.append(
                [np.broadcast_to(c, (*rates, *shape)).reshape(-1, *shape) for c in columns]
            )
        means = (sum(own[1:], own[0]) / len(own) for own in zip(*each_seed, strict=True))
        return dict(zip(self.predictors, means, strict=True))

    def _column(self, regressors: Regressors, name: str) -> np.ndarray:
        if name == "log_likelihood":
            return regressors.log_likelihood(self.question.outcomes)
        if name != "log_odds":
            return regressors[name]
        if self.question.options:
            return np.log(regressors.probabilities.clip(min=LEAST_PROBABILITY))
        chance = regressors[f"p_{self.question.event}"].clip(
            LEAST_PROBABILITY, 1 - LEAST_PROBABILITY
        )
        return np.log(chance / (1 - chance))
