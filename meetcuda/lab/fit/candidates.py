"""A model's predictors for one person, at each setting of its parameters."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meetcuda.errors import InputError
from meetcuda.lab.fit.baseline import latency_curve
from meetcuda.lab.fit.learner import Grid, History, Learner
from meetcuda.lab.fit.study import Person, Study

BASELINE, LATENCY = "covariates", "latency"
BUILT_IN = ("reservoir", "delta", "observer", "previous", BASELINE, "fmtp", LATENCY)


def predicted(model: Learner, history: History, grid: Grid, study: Study) -> dict[str, np.ndarray]:
    """Each predictor as (candidates, trials), or for a choice among many, with the events last."""
    # Each call gets its own arrays, in case a model writes into them.
    own = replace(history, **{n: getattr(history, n).copy() for n in ("event", "cue", "latency")})
    found = {str(name): np.asarray(v, float) for name, v in model.predict_grid(own, grid).items()}
    shape = (math.prod(map(len, grid.values())), *study.predictor_shape(history))
    for name, values in found.items():
        if values.shape != shape:
            given, wanted = values.shape[1:], shape[1:]
            raise InputError(f"{model.name}: predictor {name!r} has shape {given}, not {wanted}")
    return found


class Candidates(NamedTuple):
    """One model's predictors for one person's scored trials, at each setting of its parameters."""

    names: list[str]
    values: np.ndarray
    """(candidates, predictors, trials), and for a choice, each option's lead over the first."""
    signs: np.ndarray
    finite: np.ndarray
    """For each candidate, whether it can be fitted. The values of the others are 0."""


def candidates(study: Study, person: Person, model: Learner, grid: Grid) -> Candidates:
    if model.name == LATENCY:
        latencies = np.concatenate([study.histories[group].latency for group in person.groups])
        curve = latency_curve(latencies[person.used]).T
        return Candidates([], curve[None], np.zeros(len(curve)), np.ones(1, bool))
    each = [predicted(model, study.histories[group], grid, study) for group in person.groups]
    names, shape = list(each[0]), study.predictor_shape(study.histories[0])[1:]
    values = np.empty((math.prod(map(len, grid.values())), len(names), person.used.sum(), *shape))
    for place, name in enumerate(names):
        values[:, place] = np.concatenate([own[name] for own in each], axis=1)[:, person.used]
    finite = np.array([np.isfinite(own).all() for own in values])
    values[~finite] = 0
    if options := study.observed.options:
        values = values[..., options[1:]] - values[..., options[:1]]
    elif study.fitting.kind == "choice":
        values = values[..., None]
    return Candidates(names, values, np.array([model.signs.get(name, 0) for name in names]), finite)
