"""The base of the models that hold beliefs about trials, and the predictors made from those."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from scipy.special import logit

from meetcuda.errors import InputError, check_known
from meetcuda.lab.fit.learner import Grid, GridLearner, History
from meetcuda.lab.fit.study import Study
from meetcuda.lab.regressors.beliefs import (
    LEAST_PROBABILITY,
    Regressors,
    Timing,
    latest_trials,
    needs_identity,
    taken_from,
    timing_needed,
)
from meetcuda.lab.trials.trial_table import OMITTED

_RT_SIGNS = {
    **dict.fromkeys(("surprise", "identity_error", "uncertainty"), 1),
    **dict.fromkeys(("timing_surprise", "timing_distance"), 1),
    **dict.fromkeys(("expectation", "hazard", "log_hazard", "readiness", "log_readiness"), -1),
    "timing_error": -1,
}
_OF_THE_OUTCOME = ("surprise", "identity_error")
_OF_THE_LATENCY = (*(name for name in _RT_SIGNS if timing_needed(name)), "isi")


def chosen_predictors(study: Study) -> list[str]:
    """Those that the user named, if any. Each must use only what the person had seen."""
    names = [name.strip() for text in study.fitting.predictors or () for name in text.split(",")]
    events, observed, is_rt = study.experiment.events, study.observed, study.fitting.kind == "rt"
    known = [*_OF_THE_OUTCOME, "uncertainty", *(f"p_{event}" for event in events)]
    if observed.event or observed.options:
        known.append("log_odds")
    if study.experiment.timed and is_rt:
        known += [*_OF_THE_LATENCY, *(f"latency_{event}" for event in events)]
    for name in names:
        check_known("predictor", name, known)
        if name in (*_OF_THE_OUTCOME, *_OF_THE_LATENCY) and not observed.saw_event:
            raise InputError(
                f"{name} depends on the trial's event, which had not come when the person responded"
            )
        if study.self_paced and (timing_needed(name) or name == "isi"):
            raise InputError(f"{name} cannot be fitted, since the latencies follow the responses")
        if name in _OF_THE_OUTCOME and not is_rt:
            raise InputError(
                f"{name} comes from the belief before the outcome, and a response that is "
                "given after it is predicted from the belief after it"
            )
        if observed.options and name != "log_odds":
            raise InputError("a choice among three or more is predicted from log_odds alone")
    return names


class Believer(GridLearner):
    """A model that expects events and their times. Its predictors are made from those beliefs."""

    of_timed_responses: Sequence[str] = ("timing_surprise",)
    ranges: Mapping[str, tuple[float, float]] = {}
    """Of the rates of identity and of timing, or of one for both."""

    def __init__(self, study: Study) -> None:
        self.study, event = study, study.observed.event
        self.predictors = chosen_predictors(study) or self._usual_predictors()
        parts = {part for name in self.predictors for part in timing_needed(name)}
        self.parts = tuple(sorted(parts)) if study.experiment.timed else ()
        what = study.outcomes_vary and any(map(needs_identity, self.predictors))
        when = study.latencies_vary and bool(self.parts)
        informed = (what, when) if len(self.ranges) == 2 else (what or when,)
        self.parameters = dict(compress(self.ranges.items(), informed))
        if study.fitting.kind == "rt":
            self.signs = _RT_SIGNS | {f"p_{event}": -1, "log_odds": -1}
        elif study.observed.signed:
            self.signs = {f"p_{event}": 1, "log_odds": 1}

    def _usual_predictors(self) -> list[str]:
        study, kind = self.study, self.study.fitting.kind
        if kind is None:
            return ["log_likelihood"]
        if study.timed_response:
            return [n for n in self.of_timed_responses if n != "surprise" or study.outcomes_vary]
        if kind == "rt":
            return ["surprise" if study.observed.saw_event else "uncertainty"]
        return ["log_odds" if kind == "choice" else f"p_{study.observed.event}"]

    def beliefs(self, group: int, grid: Grid) -> list[tuple[np.ndarray, Timing, float]]:
        """For each seed: identity after each trial, timing before it, and identity at the start.

        Both have a first dimension for their rates.
        """
        raise NotImplementedError

    def predict_grid(self, trials: History, grid: Grid) -> Mapping[str, np.ndarray]:
        study, group, asked = self.study, trials.group, self._asked_after(trials)
        isi = study.experiment.latencies[study.table.groups[group]]
        schedule, shape = study.experiment.schedules[group], study.predictor_shape(trials)
        each_seed = []
        for what, timing, start in self.beliefs(group, grid):
            what, timings = taken_from(what, asked, start), max([1, *map(len, timing.values())])
            rates: tuple[int, ...] = (max(len(what), timings),)
            if len(self.ranges) == 2:
                what, rates = what[:, None], (len(what), timings)
            regressors = Regressors(what, timing, study.trials[group], isi, schedule, study.p)
            columns = (self._column(regressors, name) for name in self.predictors)
            each_seed.append([np.broadcast_to(c, rates + shape) for c in columns])
        means = (sum(own[1:], own[0]) / len(own) for own in zip(*each_seed, strict=True))
        return {n: mean.reshape(-1, *shape) for n, mean in zip(self.predictors, means, strict=True)}

    def _asked_after(self, trials: History) -> np.ndarray:
        """For each trial, the trial after which the belief that it asks about was formed."""
        study = self.study
        cue, after = study.trials[trials.group].cue, study.fitting.given == "after"
        if not (after and study.table.about.design == "transitions"):
            return latest_trials(cue, cue, inclusive=after)
        # The report is about the next stimulus, whose cue is the one just seen.
        cues = {name: n for n, name in enumerate(study.experiment.schedules[trials.group].cues)}
        coming = [cues.get(event or OMITTED, -1) for event in trials.event]
        return latest_trials(cue, np.array(coming), inclusive=True)

    def _column(self, regressors: Regressors, name: str) -> np.ndarray:
        if name == "log_likelihood":
            return regressors.log_likelihood(self.study.outcomes)
        if name != "log_odds":
            return regressors[name]
        if self.study.observed.options:
            return np.log(regressors.probabilities.clip(min=LEAST_PROBABILITY))
        chance = regressors[f"p_{self.study.observed.event}"]
        return logit(chance.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
