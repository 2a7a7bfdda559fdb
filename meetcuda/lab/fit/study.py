"""An experiment's people, and what is asked of the models. All is checked before any work."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meetcuda.errors import InputError, option
from meetcuda.lab.fit.baseline import baseline_columns
from meetcuda.lab.fit.learner import History
from meetcuda.lab.fit.observed import observe
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.regressors.experiment import Experiment
from meetcuda.lab.trials.filters import column_names, conditions, passing
from meetcuda.lab.trials.options import TrialOptions, entries
from meetcuda.lab.trials.sources import TrialSource
from meetcuda.lab.trials.time_scale import same_latency
from meetcuda.model.parameters import Overrides, overrides
from meetcuda.model.rules import Rule, as_rule
from meetcuda.simulation.settings import Seeds
from meetcuda.task.trials import Trials, draw_trials

RATES = ("learning_rate_what", "learning_rate_when")


@dataclass(frozen=True, eq=False)
class Person:
    """One person's groups in the experiment, and their trials' rows in the table.

    Attributes:
        used: For each of those rows, whether it is scored.
        response: Of the scored trials, as it is fitted.
        baseline: (scored trials, columns).
    """

    name: str
    groups: list[int]
    rows: np.ndarray
    used: np.ndarray
    response: np.ndarray
    baseline: np.ndarray
    missing: int
    out_of_range: int


class Study:
    """The trials, the responses and the people of one fit.

    Attributes:
        fixed: The reservoir's rates that the user has set.
        key: The columns of the table that tell people apart, by the names that the user gave.
        outcomes: How many kinds there are: the events, and omissions if the design has any.
        timed_response: Whether the response is a reaction to an event that has a latency.
    """

    def __init__(
        self,
        trials: TrialSource,
        fitting: FitOptions,
        reading: TrialOptions,
        rule: str | Rule | None = None,
        preset: str = "steady",
        params: Overrides = None,
        seeds: Seeds = 0,
    ) -> None:
        if fitting.kind is None and (fitting.predictors or fitting.covariates):
            raise InputError("predictors and covariates are for a response")
        changed = overrides(params)
        both = replace(reading, by=[*entries("by", reading.by), *entries("fresh", fitting.fresh)])
        params = {"feedback_gain": 0} | changed
        self.experiment = Experiment.read(
            trials, both, rule, preset, params, seeds, fits_rates=True, response=fitting.response
        )
        self.fitting = fitting
        self.p, self.table = p, table = self.experiment.parameters, self.experiment.table
        if p.feedback_gain or as_rule(self.experiment.rule).least_squares:
            raise InputError(
                "a fit needs a Hebbian rule, and runs without feedback, which would couple the "
                "two rates"
            )
        self.fixed = {name: getattr(p, name) for name in RATES if name in changed}
        self.key = self._key(reading)
        self.observed = observe(table, fitting)
        self.people = self._people()
        self.outcomes = len(self.experiment.events) + (not table.came.all())
        self.timed_response = (
            fitting.kind == "rt" and self.observed.saw_event and self.experiment.timed
        )
        self.outcomes_vary = any(len(set(table["event"][one.rows])) > 1 for one in self.people)
        self.latencies_vary = not all(same_latency(table["isi_ms"][p.rows]) for p in self.people)

    @cached_property
    def trials(self) -> list[Trials]:
        """Each group's, in the model's steps."""
        return [draw_trials(schedule, self.p, 0) for schedule in self.experiment.schedules]

    def history(self, group: int) -> History:
        table, rows = self.table, self.table.groups[group]
        cues = np.array([cue or "" for cue in table["cue"][rows]], object)
        events = table["event"][rows].copy()
        return History(self.experiment.events, events, cues, table["isi_ms"][rows] / 1000, group)

    def predictor_shape(self, trials: History) -> tuple[int, ...]:
        return (len(trials), len(trials.events)) if self.observed.options else (len(trials),)

    def _key(self, reading: TrialOptions) -> dict[str, str]:
        about = self.table.about
        by, fresh = (column_names(n, self.table.find) for n in (reading.by, self.fitting.fresh))
        if set(fresh) & set(by) or (about.bids and "participant" in fresh):
            raise InputError(f"a column belongs either in {option('by')} or in {option('fresh')}")
        if about.bids and "run" in fresh and "session" not in by:
            fresh.append("session")  # runs that start afresh bring their sessions along
        return {name: column for name, column in about.by.items() if name not in fresh}

    def _eligible(self) -> np.ndarray:
        """The trials that could be scored, had they a response."""
        table, fitting, observed = self.table, self.fitting, self.observed
        eligible = table["trial"] > fitting.skip
        for condition in conditions(fitting.fit_where, "fit_where"):
            if not (meets := passing(table, condition)).any():
                raise InputError(f"no trial of {table.about.source} has {condition}")
            eligible &= meets
        if fitting.kind == "rt" and observed.event:
            eligible &= table["event"] == observed.event
        if fitting.kind == "rt" and observed.saw_event and table.timed.any():
            eligible &= table.timed
        return eligible

    def _people(self) -> list[Person]:
        table, observed, eligible = self.table, self.observed, self._eligible()
        places: dict[str, list[int]] = {}
        for place, group in enumerate(table.groups):
            parts = (f"{name} {table[column][group.start]}" for name, column in self.key.items())
            places.setdefault(", ".join(parts) or table.about.source, []).append(place)
        people = []
        for name, groups in places.items():
            rows = np.r_[tuple(table.groups[place] for place in groups)]
            response, own = observed.values[rows], eligible[rows]
            used = own & np.isfinite(response)
            baseline = baseline_columns(table, rows, used, self.fitting, observed.saw_event)
            used &= np.isfinite(baseline).all(axis=1)
            outside = int((own & observed.out_of_range[rows]).sum())
            counts = int(own.sum() - used.sum()) - outside, outside
            people.append(Person(name, groups, rows, used, response[used], baseline[used], *counts))
        return people
