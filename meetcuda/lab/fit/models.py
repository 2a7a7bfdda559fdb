"""Turns `models=` into learners, and checks those that users bring, before any work."""

from dataclasses import replace
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.arguments import listed, real_number
from meetcuda.errors import InputError, check_known, located, option, warn
from meetcuda.lab.fit.believer import chosen_predictors
from meetcuda.lab.fit.candidates import BASELINE, BUILT_IN, LATENCY, candidates, predicted
from meetcuda.lab.fit.fmtp import Fmtp
from meetcuda.lab.fit.learner import FromFunction, History, Learner, shown
from meetcuda.lab.fit.reservoir import ReservoirLearner
from meetcuda.lab.fit.rivals import DeltaRule, IdealObserver, NoLearning, PreviousTrial
from meetcuda.lab.fit.search import MAX_CANDIDATES, grid_of
from meetcuda.lab.fit.study import Study
from meetcuda.lab.trials.ledger import listing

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
    if name in ("fmtp", LATENCY) and not (study.timed_response or study.self_paced):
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


def _check_predictors(model: Learner, study: Study) -> None:
    """Try a user's model on the longest group, at the ends and the middle of each range."""
    history, grid, kind = max(study.histories, key=len), grid_of(model, 3), study.fitting.kind
    usual = predicted(model, history, grid, study)
    if not usual or (kind is None and list(usual) != ["log_likelihood"]):
        wanted = "a predictor" if kind else "log_likelihood alone, with no response"
        raise InputError(f"{model.name} must return {wanted}")
    for name, sign in model.signs.items():
        check_known(f"predictor in the signs of {model.name}", name, list(usual))
        if sign not in (-1, 0, 1):
            raise InputError(f"{model.name}: the sign of {name} must be 1 or -1")
    _check_other_histories(model, study, history, usual)
    person = next(one for one in study.people if history.group in one.groups)
    grid = grid_of(model, study.fitting.grid)
    finite = candidates(study, person, model, grid).finite
    if not finite.any():
        raise InputError(f"{model.name}: on some trials, {' or '.join(usual)} is not finite")
    if failed := list(compress(product(*grid.values()), ~finite)):
        warn(
            f"{model.name} is not finite at {len(failed)} of {len(finite)} settings, such as "
            f"{shown(dict(zip(grid, failed[0], strict=True)))}, and is fitted at the others"
        )


def _check_other_histories(
    model: Learner, study: Study, history: History, usual: dict[str, np.ndarray]
) -> None:
    """A change to what a person had not yet seen must change no predictor, and others should."""
    grid, kind, blind = grid_of(model, 3), study.fitting.kind, dict.fromkeys(usual, True)
    sees_present, outcomes = study.observed.saw_event or not kind, [*history.events, None]
    codes, filled = np.array([outcomes.index(e) for e in history.event]), pd.Series(history.latency)
    latencies = filled.fillna(filled.mean()).to_numpy()

    def changed_from(trial: int, turn: int, stretch: float) -> dict[str, np.ndarray]:
        later = np.arange(len(history)) >= trial
        event = np.array(outcomes, object)[(codes + turn * later) % study.outcomes]
        latency = np.where(later, stretch * latencies, history.latency)
        latency[pd.isna(event)] = np.nan
        return predicted(model, replace(history, event=event, latency=latency), grid, study)

    for trial in np.unique(np.linspace(0, len(history) - 2, 6).astype(int)):
        for name, values in changed_from(trial + sees_present, 1, 1.3).items():
            same = np.isclose(values, usual[name], 1e-7, 1e-12, True)
            blind[name] &= bool(same.all())
            if not same[:, : trial + 1].all():
                what = "later trials" if sees_present else "the trial's own event, or later trials"
                raise InputError(
                    f"{model.name}: the predictor {name!r} depends on {what}, which the person "
                    "had not seen when they responded, or else it is random"
                )
        each = () if kind else (changed_from(trial, turn, 1) for turn in range(study.outcomes))
        total = np.nansum([np.exp(one["log_likelihood"][:, trial]) for one in each], axis=0).max()
        if total > 1 + 1e-6:
            raise InputError(
                f"{model.name}: its chances of trial {trial + 1}'s outcomes sum to {total:.3g}, "
                "which is more than 1; it must score an outcome before it learns from it"
            )
    if names := [name for name in blind if blind[name] and np.isfinite(usual[name]).any()]:
        warn(
            f"{model.name}: the predictor {names[0]!r} is the same whatever events come, and when; "
            f"their names are {listing(map(repr, history.events))}"
        )
