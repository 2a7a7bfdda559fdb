"""Turns `models=` into learners, checks those that users bring, and gets their predictors."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from meetcuda.arguments import listed, real_number
from meetcuda.errors import InputError, check_known, located, option
from meetcuda.lab.fit.baseline import latency_curve
from meetcuda.lab.fit.believer import chosen_predictors
from meetcuda.lab.fit.fmtp import Fmtp
from meetcuda.lab.fit.learner import FromFunction, Grid, History, Learner
from meetcuda.lab.fit.reservoir import ReservoirLearner
from meetcuda.lab.fit.rivals import DeltaRule, IdealObserver, NoLearning, PreviousTrial
from meetcuda.lab.fit.study import Person, Study

BASELINE, LATENCY = "covariates", "latency"
BUILT_IN = ("reservoir", "delta", "observer", "previous", BASELINE, "fmtp", LATENCY)
MAX_CANDIDATES = 20_000
_TAKEN = ("model", "trials", "missing", "out_of_range", "flags", "simulated")

_BELIEVERS = (ReservoirLearner, DeltaRule, IdealObserver, PreviousTrial, NoLearning)


def choose_models(wanted: Any, study: Study) -> list[Learner]:
    """The baseline is always there, and comes last."""
    chosen, given = chosen_predictors(study), []
    if wanted is None:
        wanted = [*BUILT_IN[:4], "fmtp"] if study.timed_response and not chosen else BUILT_IN[:4]
    for model in listed("models", wanted, 100):
        given += [name.strip() for name in model.split(",")] if isinstance(model, str) else [model]
    if study.timed_response and study.fitting.baseline == "trend" and LATENCY not in given:
        given.append(LATENCY)
    given = [*(model for model in given if model != BASELINE), BASELINE]
    models = [_built_in(one, study) if isinstance(one, str) else _own(one, study) for one in given]
    names = [model.name for model in models]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two models are named {twice[0]!r}; give each its own `name`")
    if len(models) == 1:
        raise InputError(f"name a model to fit: {', '.join(BUILT_IN[:4])} or fmtp")
    return models


def _built_in(name: str, study: Study) -> Learner:
    check_known("model", name, BUILT_IN)
    if name in ("fmtp", LATENCY) and not study.timed_response:
        raise InputError(f"the model {name!r} is for reaction times to events with latencies")
    if name == LATENCY and study.fitting.baseline != "trend":
        raise InputError(f"the baseline has the latency already; add {option('baseline', 'trend')}")
    if name == "fmtp":
        model = Fmtp()
        model.parameters = model.parameters if study.outcomes_vary or study.latencies_vary else {}
        return model
    if name in (BASELINE, LATENCY) and study.fitting.kind:
        return FromFunction(lambda trials: {}, name)
    return next(kind for kind in _BELIEVERS if kind.name == name)(study)


def _own(given: Any, study: Study) -> Learner:
    model = given() if isinstance(given, type) and issubclass(given, Learner) else given
    if not isinstance(model, Learner):
        if not callable(model):
            raise InputError(f"a model is a name, a meetcuda.Learner or a function, not {given!r}")
        model = FromFunction(model, getattr(model, "__name__", "learner").strip("<>"))
    if not isinstance(model.name, str) or model.name in (*BUILT_IN[:5], LATENCY, ""):
        raise InputError(f"your model cannot be named {model.name!r}; give it another `name`")
    with located(model.name):
        for name, span in model.parameters.items():
            bounds = [real_number(f"a bound of {name}", end) for end in listed("bounds", span, 2)]
            if len(bounds) != 2 or bounds[0] >= bounds[1]:
                raise InputError(f"the parameter {name} needs a least and a greatest value")
            if name in _TAKEN or name.startswith(("cv_", "slope_", "true_")):
                raise InputError(f"the results have a column {name!r}; rename the parameter")
    if (count := study.fitting.grid ** len(model.parameters)) > MAX_CANDIDATES:
        raise InputError(
            f"{model.name} would be tried at {count:,} settings, and the limit is "
            f"{MAX_CANDIDATES:,}; lower {option('grid')}"
        )
    _check_predictors(model, study)
    return model


def grid_of(model: Learner, size: int) -> dict[str, np.ndarray]:
    return {
        name: (np.geomspace if low > 0 else np.linspace)(low, high, size)
        for name, (low, high) in model.parameters.items()
    }


def _predicted(model: Learner, history: History, grid: Grid, study: Study) -> dict[str, np.ndarray]:
    """Each predictor as (candidates, trials), or for a choice among many, with the events last."""
    # Each call gets its own arrays, in case a model writes into them.
    own = replace(history, **{n: getattr(history, n).copy() for n in ("event", "cue", "latency")})
    found = {str(name): np.asarray(v, float) for name, v in model.predict_grid(own, grid).items()}
    shape = (math.prod(map(len, grid.values())), *study.predictor_shape(history))
    for name, values in found.items():
        if values.shape != shape:
            raise InputError(
                f"{model.name}: the predictor {name!r} has shape {values.shape[1:]}, "
                f"not {shape[1:]}"
            )
    return found


class Candidates(NamedTuple):
    """One model's predictors for one person's scored trials, at each setting of its parameters.

    Attributes:
        values: (candidates, predictors, trials), and for a choice, the options last.
    """

    names: list[str]
    values: np.ndarray
    signs: np.ndarray


def candidates(study: Study, person: Person, model: Learner, grid: Grid) -> Candidates:
    if model.name == LATENCY:
        curve = latency_curve(study.table["isi_ms"][person.rows][person.used]).T
        return Candidates([], curve[None], np.zeros(len(curve)))
    each = [_predicted(model, study.history(group), grid, study) for group in person.groups]
    names, shape = list(each[0]), study.predictor_shape(study.history(0))[1:]
    values = np.empty((math.prod(map(len, grid.values())), len(names), person.used.sum(), *shape))
    for place, name in enumerate(names):
        values[:, place] = np.concatenate([own[name] for own in each], axis=1)[:, person.used]
        if not np.isfinite(values[:, place]).all():
            raise InputError(f"{model.name}: the predictor {name!r} is not finite on every trial")
    if study.observed.options:
        values = values[..., study.observed.options]
    elif study.fitting.kind == "choice":
        values = np.stack([np.zeros_like(values), values], axis=-1)
    return Candidates(names, values, np.array([model.signs.get(name, 0) for name in names]))


def _check_predictors(model: Learner, study: Study) -> None:
    """Changing what a person had not yet seen must change no predictor."""
    history = study.history(int(np.argmax([len(trials) for trials in study.trials])))
    grid, kind = {name: axis[1:2] for name, axis in grid_of(model, 3).items()}, study.fitting.kind
    usual = _predicted(model, history, grid, study)
    if not usual or (kind is None and list(usual) != ["log_likelihood"]):
        wanted = "a predictor" if kind else "log_likelihood alone, with no response"
        raise InputError(f"{model.name} must return {wanted}")
    for name, sign in model.signs.items():
        check_known(f"predictor in the signs of {model.name}", name, list(usual))
        if sign not in (-1, 0, 1):
            raise InputError(f"{model.name}: the sign of {name} must be 1 or -1")
    sees_present = study.observed.saw_event or kind is None
    outcomes = [*history.events, None][: study.outcomes]
    others = np.array([outcomes[outcomes.index(event) - 1] for event in history.event], object)
    latencies = pd.Series(history.latency)
    latencies = np.where(pd.isna(others), np.nan, 1.3 * latencies.fillna(latencies.mean()))
    for trial in np.unique(np.linspace(0, len(history) - 2, 6).astype(int)):
        unseen, past = np.arange(len(history)) >= trial + sees_present, np.s_[:, : trial + 1]
        event = np.where(unseen, others, history.event)
        changed = replace(
            history, event=event, latency=np.where(unseen, latencies, history.latency)
        )
        for name, values in _predicted(model, changed, grid, study).items():
            if not np.allclose(values[past], usual[name][past], 1e-7, 1e-12, True):
                what = "later trials" if sees_present else "the trial's own event, or later trials"
                raise InputError(
                    f"{model.name}: the predictor {name!r} depends on {what}, which the person "
                    "had not seen when they responded, or else it is random"
                )
