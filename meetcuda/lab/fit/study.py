"""An experiment's people, and what is asked of the models. All is checked before any work."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from meetcuda.errors import InputError, option, warn
from meetcuda.lab.fit import baseline
from meetcuda.lab.fit.learner import History, Label
from meetcuda.lab.fit.observed import observe, refuse_known_choices
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.fit.pacing import follows_responses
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
MISSING, OUT_OF_RANGE = "missing", "out of range"
SELF_PACED = (
    "the latencies follow the people's own earlier reaction times, as in a self-paced task, so no "
    "model is given them, and none gets credit for timing"
)


@dataclass(frozen=True, eq=False)
class Person:
    """One person's groups in the experiment, their rows in the table, and which are scored."""

    name: str
    groups: list[int]
    rows: np.ndarray
    used: np.ndarray
    response: np.ndarray
    baseline: np.ndarray
    """(scored trials, columns), orthonormal. `knows` names its terms."""
    knows: list[str]
    unscored: dict[str, int]
    """How many trials are not scored, for each reason."""


class Study:
    """The trials, the responses and the people of one fit.

    Attributes:
        fixed: The reservoir's rates that the user has set.
        key: The columns of the table that tell people apart, by the names that the user gave.
        outcomes: How many kinds there are: the events, and omissions if the design has any.
        timed_response: Whether the response is a reaction to an event whose latency may be used.
        self_paced: Whether it may not, because it tells of the last reaction time.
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
        self.fitting, self._group_of = fitting, self.experiment.table.starts("group").cumsum() - 1
        self.p, self.table = p, table = self.experiment.parameters, self.experiment.table
        if p.feedback_gain or as_rule(self.experiment.rule).least_squares:
            raise InputError("a fit needs a Hebbian rule, and no feedback, which couples the rates")
        self.fixed = {name: getattr(p, name) for name in RATES if name in changed}
        self.key = self._key(reading)
        self.observed = observe(table, fitting)
        timed = fitting.kind == "rt" and self.observed.saw_event and self.experiment.timed
        rows = self._rows()
        self.outcomes = len(self.experiment.events) + (not table.came.all())
        self.outcomes_vary = any(len(set(table["event"][own])) > 1 for own in rows.values())
        varying = [own for own in rows.values() if not same_latency(table["isi_ms"][own])]
        self.self_paced = timed and follows_responses(table, self.observed.values, varying)
        if self.self_paced:
            warn(SELF_PACED)
        self.timed_response = timed and not self.self_paced
        self.latencies_vary = bool(varying) and not self.self_paced
        reasons, starts = self._reasons_not_to_score(), baseline.run_starts(table)
        self.people = [self._person(name, own, reasons, starts) for name, own in rows.items()]
        if fitting.kind == "choice" and fitting.response:
            refuse_known_choices(table, self.observed, [p.rows[p.used] for p in self.people])

    @cached_property
    def trials(self) -> list[Trials]:
        """Each group's, in the model's steps."""
        return [draw_trials(schedule, self.p, 0) for schedule in self.experiment.schedules]

    @cached_property
    def histories(self) -> list[History]:
        """What each group's models are shown."""
        table, latency = self.table, self.table["isi_ms"] / 1000
        if self.self_paced:
            latency = np.where(table.timed, np.nanmedian(latency), np.nan)
        cue = np.array([Label(name or "") for name in table["cue"]], object)
        event = np.array([name and Label(name) for name in table["event"]], object)
        names, groups = tuple(map(Label, self.experiment.events)), enumerate(table.groups)
        return [History(names, event[own], cue[own], latency[own], n) for n, own in groups]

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

    def _rows(self) -> dict[str, np.ndarray]:
        """Each person's, by their name."""
        table, groups = self.table, defaultdict(list)
        for group in table.groups:
            parts = (f"{name} {table[column][group.start]}" for name, column in self.key.items())
            groups[", ".join(parts) or table.about.source].append(group)
        return {name: np.r_[tuple(own)] for name, own in groups.items()}

    def _reasons_not_to_score(self) -> dict[str, np.ndarray]:
        """The trials to which each applies. A trial is counted under the first."""
        table, fitting, observed = self.table, self.fitting, self.observed
        reasons = {"skipped at the start": table["trial"] <= fitting.skip}
        for condition in conditions(fitting.fit_where, "fit_where"):
            if not (meets := passing(table, condition)).any():
                raise InputError(f"no trial of {table.about.source} has {condition}")
            reasons[f"not meeting {condition}"] = ~meets
        if fitting.kind == "rt" and observed.event:
            reasons[f"without the event {observed.event}"] = table["event"] != observed.event
        if fitting.kind == "rt" and observed.saw_event and table.timed.any():
            reasons["with no event or no latency"] = ~table.timed
        reasons[OUT_OF_RANGE] = observed.out_of_range
        return reasons | {MISSING: ~np.isfinite(observed.values)}

    def _person(self, name: str, rows: np.ndarray, reasons: Any, starts: np.ndarray) -> Person:
        table, fitting, saw_event = self.table, self.fitting, self.observed.saw_event
        used, unscored = np.ones(len(rows), bool), Counter[str]()
        effects = baseline.covariates(table, rows, fitting)
        unknown = [(MISSING, np.isnan(columns).any(axis=1)) for columns in effects.values()]
        for reason, applies in [*((why, own[rows]) for why, own in reasons.items()), *unknown]:
            unscored[reason] += int((used & applies).sum())
            used &= ~applies
        if saw_event and fitting.baseline == "latency" and not self.self_paced:
            latencies = np.where(used, table["isi_ms"][rows], np.nan)
            effects[baseline.PRESENT_LATENCY] = baseline.latency_curve(latencies)
        effects |= baseline.design_terms(starts[:, rows], fitting) if fitting.kind else {}
        # A condition such as correct=1 ties the response to an event that the person had not seen.
        with_event, groups = saw_event or bool(fitting.fit_where), np.unique(self._group_of[rows])
        terms = baseline.baseline_of(table, rows, used, effects, with_event)
        return Person(
            name, [*groups], rows, used, self.observed.values[rows[used]], *terms, unscored
        )
