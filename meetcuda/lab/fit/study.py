"""An experiment, its people, and every model's candidate predictors for them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from meetcuda.errors import InputError, check_known
from meetcuda.lab.beliefs import LEAST_PROBABILITY, Columns, regressor_columns
from meetcuda.lab.fit.learners import Beliefs, Setting, delta_rule, ideal_observer
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.fit.people import Person, event_in_question, find_people
from meetcuda.lab.fit.reservoir import Machine, Reservoir
from meetcuda.lab.regression import Analysis
from meetcuda.parameters import Overrides, overrides
from meetcuda.readers.filters import column_names
from meetcuda.readers.options import TrialOptions, entries
from meetcuda.readers.sources import TrialSource
from meetcuda.rules import Rule, as_rule
from meetcuda.simulation.job import Job
from meetcuda.simulation.setup import Seeds
from meetcuda.task.trials import draw_trials

MODELS = ("reservoir", "delta", "observer", "previous", "covariates")
RATES = ("learning_rate_what", "learning_rate_when")
RANGES = {
    "reservoir": ((0.1, 12), (0.01, 10)),
    "delta": ((0.01, 1), (0.01, 1)),
    "observer": ((0.003, 0.9),),
}
"""Of each model's parameters. The observer has one, for identity and timing alike."""
PARAMETERS = {"reservoir": RATES, "delta": RATES, "observer": ("forgetting",)}
# A delta rule has a point estimate, so it gets the latency and its distance from that.
_TIMED_RT = {
    "reservoir": ["timing_surprise"],
    "observer": ["timing_surprise", "log_hazard"],
    **{model: ["surprise", "isi", "timing_distance"] for model in ("delta", "previous")},
}
_OF_TIMING_ALONE = ("timing_error", "timing_distance")
_OF_BOTH = ("expectation", "timing_surprise", "hazard", "log_hazard")
# The share of a predicted distribution that is spread evenly, so that no outcome is impossible.
LAPSE = 0.01

Axes = Sequence[np.ndarray]
"""The values to try of each of a model's parameters."""


class Uses(NamedTuple):
    what: bool
    when: bool


class Study:
    def __init__(
        self, analysis: Analysis, fitting: FitOptions, fixed: dict[str, float], key: dict[str, str]
    ) -> None:
        self.analysis, self.fitting, self.fixed, self.key = analysis, fitting, fixed, key
        self.experiment = experiment = analysis.experiment
        self.event = event_in_question(experiment.table, fitting)
        self.people = find_people(experiment.table, fitting, list(key.values()))
        self.omissions = any(None in (schedule.sequence or ()) for schedule in experiment.schedules)
        timing = [*_OF_TIMING_ALONE, *_OF_BOTH, "isi", *(f"latency_{e}" for e in experiment.events)]
        known = ["surprise", "identity_error", *(f"p_{event}" for event in experiment.events)]
        known += ["log_odds"] * bool(self.event) + timing * (
            experiment.timed and fitting.kind == "rt"
        )
        for name in self.predictors("reservoir") if fitting.predictors else ():
            check_known("predictor", name, known)
        if fitting.given == "after" and {"surprise", "identity_error"} & set(
            self.predictors("reservoir")
        ):
            raise InputError(
                "surprise and identity_error come from the belief before the outcome; use --given "
                "before"
            )
        if fitting.kind is None and (fitting.predictors or fitting.covariates):
            raise InputError("predictors and covariates are for a response")

    @classmethod
    def create(
        cls,
        trials: TrialSource,
        fitting: FitOptions,
        reading: TrialOptions,
        rule: str | Rule | None,
        preset: str,
        params: Overrides,
        seeds: Seeds,
    ) -> "Study":
        changed = overrides(params)
        both = replace(reading, by=[*entries("by", reading.by), *entries("fresh", fitting.fresh)])
        params = {"feedback_gain": 0} | changed
        analysis = Analysis.create(
            trials, both, rule, preset, params, seeds, fits_rates=True, response=fitting.response
        )
        p = analysis.parameters
        if p.feedback_gain or as_rule(analysis.rule).least_squares:
            raise InputError(
                "a fit needs a Hebbian rule, and runs without feedback, which would couple the "
                "two rates"
            )
        table = analysis.experiment.table
        by, fresh = (column_names(names, table.find) for names in (reading.by, fitting.fresh))
        if set(fresh) & {*by, *["participant"] * table.about.bids}:
            raise InputError("a column belongs either in --by or in --fresh")
        # Runs that start afresh bring their sessions along.
        fresh += ["session"] * ("run" in fresh and "session" not in by and table.about.bids)
        key = {name: column for name, column in table.about.by.items() if name not in fresh}
        return cls(
            analysis,
            fitting,
            {name: getattr(p, name) for name in RATES if name in changed},
            key,
        )

    def predictors(self, model: str) -> list[str]:
        kind = self.fitting.kind
        if kind is None:
            return ["log_likelihood"]
        if model == "covariates":
            return []
        if self.fitting.predictors:
            return [name.strip() for text in self.fitting.predictors for name in text.split(",")]
        if kind == "rt":
            return _TIMED_RT[model] if self.experiment.timed else ["surprise"]
        return ["log_odds" if kind == "choice" else f"p_{self.event}"]

    def uses(self, model: str) -> Uses:
        """Which of its two rates change its predictors."""
        names = set(self.predictors(model)) - {"isi"}
        alone = {name for name in names if name in _OF_TIMING_ALONE or name.startswith("latency_")}
        timing = alone or names & {*_OF_BOTH, "log_likelihood"}
        return Uses(bool(names - alone), bool(timing) and self.experiment.timed)

    def axes(self, model: str) -> list[np.ndarray]:
        """A rate that is fixed, or that changes nothing, has one value."""
        axes = [np.geomspace(*span, self.fitting.grid) for span in RANGES.get(model, ())]
        for place, name in enumerate(RATES) if model in ("reservoir", "delta") else ():
            if model == "reservoir" and (name in self.fixed or not self.uses(model)[place]):
                axes[place] = np.array([getattr(self.analysis.parameters, name)])
            elif not self.uses(model)[place]:
                axes[place] = axes[place][:1]
        return axes

    def reservoir(self, folder: Path, machine: Machine) -> Reservoir:
        return Reservoir(self.analysis, folder, machine, self.uses("reservoir").when)

    def jobs(
        self, reservoir: Reservoir, person: Person, axes: Axes, seeds: Sequence[int]
    ) -> Iterator[Job]:
        for group, seed in product(person.groups, seeds):
            yield from reservoir.jobs(group, axes[0], axes[1], seed)

    def candidates(
        self, reservoir: Reservoir, person: Person, model: str, axes: Axes, seeds: Sequence[int]
    ) -> np.ndarray:
        """(candidates, trials, predictors), with the last axis of `axes` changing fastest."""
        names, each_group = self.predictors(model), []
        pairs = (
            [(n, n) for n in range(len(axes[0]))]
            if len(axes) == 1
            else list(np.ndindex(*map(len, axes)))
            if axes
            else [(0, 0)]
        )
        for group in person.groups:
            setting = self._setting(group, model)
            isi = self.experiment.latencies[self.experiment.table.groups[group]]
            total = np.zeros((len(pairs), len(isi), len(names)))
            all_beliefs = (
                self._beliefs(reservoir, group, setting, model, axes, seeds) if names else []
            )
            for beliefs, (place, pair) in product(all_beliefs, enumerate(pairs)):
                columns = self._columns(beliefs, pair, setting, group, isi)
                total[place] += np.column_stack([columns[name] for name in names]) / len(
                    all_beliefs
                )
            each_group.append(total)
        return np.concatenate(each_group, axis=1)

    def _setting(self, group: int, model: str) -> Setting:
        p, channels = self.analysis.parameters, len(self.experiment.events)
        trials = draw_trials(self.experiment.schedules[group], p, 0)
        return Setting(
            trials,
            p,
            channels,
            channels + self.omissions,
            self.uses(model).when,
            self.fitting.given == "after",
        )

    def _beliefs(
        self,
        reservoir: Reservoir,
        group: int,
        setting: Setting,
        model: str,
        axes: Axes,
        seeds: Sequence[int],
    ) -> list[Beliefs]:
        if model == "reservoir":
            return [
                reservoir.beliefs(reservoir.jobs(group, axes[0], axes[1], seed), setting)
                for seed in seeds
            ]
        if model == "observer":
            return [ideal_observer(setting, axes[0], axes[0])]
        # A delta rule at rate 1 expects the previous trial again, and at rate 0 it never learns.
        what, when = axes or [np.array([float(model == "previous")])] * 2
        return [delta_rule(setting, what, when)]

    def _columns(
        self, beliefs: Beliefs, pair: tuple[int, ...], setting: Setting, group: int, isi: np.ndarray
    ) -> Columns:
        timing = beliefs.timing[pair[1]] if beliefs.timing else None
        what, schedule = beliefs.what[pair[0]], self.experiment.schedules[group]
        columns = regressor_columns(what, timing, setting.trials, isi, schedule, setting.p) | {
            "isi": isi
        }
        if self.event:
            probability = columns[f"p_{self.event}"].clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
            columns["log_odds"] = np.log(probability / (1 - probability))
        if timing:
            columns["timing_distance"] = np.abs(columns["timing_error"])
            columns["log_hazard"] = np.log(
                columns["hazard"] + LAPSE / schedule.experiment_time(setting.p.post_cue_ms)
            )
        if self.fitting.kind is None:
            given = 1 - columns["identity_error"]
            if not self.omissions:  # every model knows that some event will come
                given = what[np.arange(len(isi)), setting.trials.event] / what.sum(axis=1)
            likelihood = np.log((1 - LAPSE) * given + LAPSE / setting.outcomes)
            if timing:
                likelihood += np.nan_to_num(
                    np.log((1 - LAPSE) * timing.density + LAPSE / setting.onsets)
                )
            columns["log_likelihood"] = likelihood
        return columns
