"""Turns `models=` into learners, and checks those that users bring."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meetcuda.arguments import listed, real_number
from meetcuda.errors import InputError, check_known
from meetcuda.lab.fit.fmtp import Fmtp
from meetcuda.lab.fit.learner import FromFunction, Grid, History, Learner
from meetcuda.lab.fit.question import Believer, Question
from meetcuda.lab.fit.reservoir import ReservoirLearner
from meetcuda.lab.fit.rivals import DeltaRule, IdealObserver, NoLearning, PreviousTrial
from meetcuda.lab.regressors.api import Analysis

BASELINE, LATENCY = "covariates", "latency"
BUILT_IN = ("reservoir", "delta", "observer", "previous", BASELINE, "fmtp", LATENCY)
MAX_CANDIDATES = 20_000
_TAKEN = ("model", "trials", "missing", "out_of_range", "flags", "simulated")


class NoPredictor(Learner):
    name = BASELINE

    def predict(self, trials: History, **parameters: Any) -> Mapping[str, Any]:
        return {}


class LatencyAlone(NoPredictor):
    """Its predictors are the curve that the other baseline has, over all of a person's trials."""

    name = LATENCY


def choose_models(
    wanted: Any, question: Question, analysis: Analysis, fixed: Mapping[str, float]
) -> list[Learner]:
    """The baseline is always there, and comes last."""
    fitting, timed = question.fitting, question.timed_response
    if wanted is None:
        wanted = [*BUILT_IN[:4], *["fmtp"] * (timed and not fitting.predictors)]
    given = listed("models", wanted, 100)
    given = [
        n for m in given for n in (map(str.strip, m.split(",")) if isinstance(m, str) else [m])
    ]
    given += [LATENCY] * (timed and fitting.baseline == "trend" and LATENCY not in given)
    models = [
        _built_in(model, question, analysis, fixed)
        if isinstance(model, str)
        else _own(model, question)
        for model in (*(model for model in given if model != BASELINE), BASELINE)
    ]
    names = [model.name for model in models]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"two models are named {name!r}; give each its own `name`")
    if len(models) == 1:
        raise InputError(f"name a model to fit: {', '.join(BUILT_IN[:4])} or fmtp")
    return models


def _built_in(
    name: str, question: Question, analysis: Analysis, fixed: Mapping[str, float]
) -> Learner:
    check_known("model", name, BUILT_IN)
    if name in ("fmtp", LATENCY) and not question.timed_response:
        raise InputError(f"the model {name!r} is for reaction times to events with latencies")
    if name == LATENCY and question.fitting.baseline != "trend":
        raise InputError("the baseline has the latency already; add --baseline trend")
    if name == "reservoir":
        return ReservoirLearner(question, analysis, fixed)
    if name == "fmtp":
        model = Fmtp()
        model.parameters = model.parameters if any(question.varies) else {}
        return model
    if name in (BASELINE, LATENCY) and question.fitting.kind:
        return NoPredictor() if name == BASELINE else LatencyAlone()
    believers: Sequence[type[Believer]] = (DeltaRule, IdealObserver, PreviousTrial, NoLearning)
    return next(kind for kind in believers if kind.name == name)(question)


def _own(given: Any, question: Question) -> Learner:
    model = given() if isinstance(given, type) and issubclass(given, Learner) else given
    if not isinstance(model, Learner):
        if not callable(model):
            raise InputError(f"a model is a name, a meetcuda.Learner or a function, not {given!r}")
        model = FromFunction(model, getattr(model, "__name__", "learner").strip("<>"))
    if not isinstance(model.name, str) or model.name in (*BUILT_IN[:5], LATENCY) or not model.name:
        raise InputError(f"your model cannot be named {model.name!r}; give it another `name`")
    for name, span in model.parameters.items():
        bounds = [real_number(f"a bound of {name}", bound) for bound in listed("bounds", span, 2)]
        if len(bounds) != 2 or bounds[0] >= bounds[1]:
            raise InputError(
                f"{model.name}: the parameter {name} needs a least and a greatest value"
            )
        if name in _TAKEN or name.startswith(("cv_", "slope_", "true_")):
            raise InputError(
                f"{model.name}: the results have a column {name!r}; rename the parameter"
            )
    if (count := question.fitting.grid ** len(model.parameters)) > MAX_CANDIDATES:
        raise InputError(
            f"{model.name} would be tried at {count:,} settings, and the limit is "
            f"{MAX_CANDIDATES:,}; lower --grid"
        )
    _check_predictors(model, question)
    return model


def grid_of(model: Learner, size: int) -> dict[str, np.ndarray]:
    return {
        name: (np.geomspace if low > 0 else np.linspace)(low, high, size)
        for name, (low, high) in model.parameters.items()
    }


def predictors_of(
    model: Learner, history: History, grid: Grid, question: Question
) -> dict[str, np.ndarray]:
    """Each as (candidates, trials), or for a choice among many, with the events last."""
    # Each call gets its own arrays, in case a model writes into them.
    own = replace(history, **{n: getattr(history, n).copy() for n in ("event", "cue", "latency")})
    found = {str(name): np.asarray(v, float) for name, v in model.predict_grid(own, grid).items()}
    count = int(np.prod([len(values) for values in grid.values()]))
    shape = (count, len(history), *[len(history.events)] * bool(question.options))
    for name, values in found.items():
        if values.shape != shape:
            raise InputError(
                f"{model.name}: the predictor {name!r} has shape {values.shape[1:]}, "
                f"not {shape[1:]}"
            )
    return found


def _check_predictors(model: Learner, question: Question) -> None:
    """Changing what a person had not yet seen must change no predictor."""
    group = int(np.argmax([len(trials) for trials in question.trials]))
    history = question.history(group)
    grid = {name: values[1:2] for name, values in grid_of(model, 3).items()}
    usual = predictors_of(model, history, grid, question)
    if not usual or (question.fitting.kind is None and list(usual) != ["log_likelihood"]):
        wanted = (
            "a predictor" if question.fitting.kind else "log_likelihood alone, with no response"
        )
        raise InputError(f"{model.name} must return {wanted}")
    for name, sign in model.signs.items():
        check_known(f"predictor in the signs of {model.name}", name, list(usual))
        if sign not in (-1, 0, 1):
            raise InputError(f"{model.name}: the sign of {name} must be 1 or -1")
    sees_present = question.saw_event or question.fitting.kind is None
    outcomes = [*history.events, *[None] * (question.outcomes > len(history.events))]
    others = np.array([outcomes[outcomes.index(event) - 1] for event in history.event], object)
    usual_latency = (
        np.nanmedian(history.latency)
        if question.experiment.table.timed[question.experiment.table.groups[group]].any()
        else np.nan
    )
    latencies = np.where(
        np.equal(others, np.array(None)),
        np.nan,
        1.3 * np.nan_to_num(history.latency, nan=usual_latency),
    )
    for trial in np.unique(np.linspace(0, len(history) - 2, 6).astype(int)):
        place = np.arange(len(history))
        unseen = place >= trial + sees_present
        changed = replace(
            history,
            event=np.where(unseen, others, history.event),
            latency=np.where(unseen, latencies, history.latency),
        )
        for name, values in predictors_of(model, changed, grid, question).items():
            if not np.allclose(
                values[:, : trial + 1], usual[name][:, : trial + 1], 1e-7, 1e-12, True
            ):
                what = (
                    "later trials" if sees_present else "the trial's own event, or on later trials"
                )
                raise InputError(
                    f"{model.name}: the predictor {name!r} depends on {what}, which the person "
                    "had not seen when they responded, or else it is random"
                )
