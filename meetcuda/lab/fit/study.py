"""An experiment, its people and the models: all of a fit that is checked before any work."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from meetcuda.errors import InputError
from meetcuda.lab.fit.baseline import latency_curve
from meetcuda.lab.fit.learner import Grid, Learner
from meetcuda.lab.fit.models import LATENCY, choose_models, grid_of, predictors_of
from meetcuda.lab.fit.observed import observe
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.fit.people import Person, find_people
from meetcuda.lab.fit.question import RATES, Question
from meetcuda.lab.fit.reservoir import ReservoirLearner
from meetcuda.lab.regressors.api import Analysis
from meetcuda.lab.trials.filters import column_names
from meetcuda.lab.trials.options import TrialOptions, entries
from meetcuda.lab.trials.sources import TrialSource
from meetcuda.lab.trials.time_scale import same_latency
from meetcuda.model.parameters import Overrides, overrides
from meetcuda.model.rules import Rule, as_rule
from meetcuda.simulation.settings import Seeds


class Candidates(NamedTuple):
    """One model's predictors for one person's scored trials, at every setting of its parameters.

    Attributes:
        values: (candidates, predictors, trials), and for a choice, the options last.
    """

    names: list[str]
    values: np.ndarray
    signs: np.ndarray


class Study:
    """
    Attributes:
        key: The columns of the table that tell people apart, by the names that the user gave.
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
        models: Any = None,
    ) -> None:
        if fitting.kind is None and (fitting.predictors or fitting.covariates):
            raise InputError("predictors and covariates are for a response")
        changed = overrides(params)
        both = replace(reading, by=[*entries("by", reading.by), *entries("fresh", fitting.fresh)])
        params = {"feedback_gain": 0} | changed
        self.analysis = analysis = Analysis.create(
            trials, both, rule, preset, params, seeds, fits_rates=True, response=fitting.response
        )
        p, table = analysis.parameters, analysis.experiment.table
        if p.feedback_gain or as_rule(analysis.rule).least_squares:
            raise InputError(
                "a fit needs a Hebbian rule, and runs without feedback, which would couple the "
                "two rates"
            )
        self.fitting, self.experiment = fitting, analysis.experiment
        by, fresh = (column_names(names, table.find) for names in (reading.by, fitting.fresh))
        if set(fresh) & {*by, *["participant"] * table.about.bids}:
            raise InputError("a column belongs either in --by or in --fresh")
        # Runs that start afresh bring their sessions along.
        fresh += ["session"] * ("run" in fresh and "session" not in by and table.about.bids)
        self.key = {name: column for name, column in table.about.by.items() if name not in fresh}

        observed = observe(table, fitting)
        self.people = find_people(table, fitting, observed, list(self.key.values()))
        varies = (
            any(len(set(table["event"][person.rows])) > 1 for person in self.people),
            not all(same_latency(table["isi_ms"][person.rows]) for person in self.people),
        )
        facts = (getattr(observed, name) for name in ("event", "options", "saw_event", "signed"))
        self.question = Question(self.experiment, p, fitting, *facts, varies)  # type: ignore[call-arg]
        self.question.chosen_predictors()
        fixed = {name: getattr(p, name) for name in RATES if name in changed}
        self.models = choose_models(models, self.question, analysis, fixed)
        self.reservoir = next((m for m in self.models if isinstance(m, ReservoirLearner)), None)

    def grid(self, model: Learner) -> dict[str, np.ndarray]:
        return grid_of(model, self.fitting.grid)

    def candidates(self, person: Person, model: Learner, grid: Grid | None = None) -> Candidates:
        question, used = self.question, person.used
        if model.name == LATENCY:
            curve = latency_curve(self.experiment.table["isi_ms"][person.rows][used]).T
            return Candidates([], curve[None], np.zeros(len(curve)))
        grid = self.grid(model) if grid is None else grid
        each = [predictors_of(model, question.history(n), grid, question) for n in person.groups]
        names, options = list(each[0]), [len(self.experiment.events)] * bool(question.options)
        count = int(np.prod([len(axis) for axis in grid.values()]))
        values = np.empty((count, len(names), used.sum(), *options))
        for place, name in enumerate(names):
            values[:, place] = np.concatenate([own[name] for own in each], axis=1)[:, used]
            if not np.isfinite(values[:, place]).all():
                raise InputError(
                    f"{model.name}: the predictor {name!r} is not finite on every trial"
                )
        if question.options:
            values = values[..., question.options]
        elif self.fitting.kind == "choice":
            values = np.stack([np.zeros_like(values), values], axis=-1)
        return Candidates(names, values, np.array([model.signs.get(name, 0) for name in names]))
