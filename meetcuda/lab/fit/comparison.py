"""From every model's scores to a row for each person and model."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from meetcuda.lab.fit.scoring import Scores, best_candidates, estimate_rate
from meetcuda.lab.fit.study import PARAMETERS, RATES, Study

LEAST_TRIALS_PER_FOLD = 3


class Fitted(NamedTuple):
    """One model for one person."""

    row: dict[str, Any]
    response: np.ndarray
    predicted: np.ndarray
    """Each trial's, from the folds that left it out."""


def obstacle(study: Study, response: np.ndarray, covariates: int) -> str | None:
    """Why these responses cannot be fitted, if they cannot."""
    folds, kind = study.fitting.folds, study.fitting.kind
    if len(response) < (least := max(LEAST_TRIALS_PER_FOLD * folds, 2 * (covariates + 4))):
        return f"only {len(response)} trials can be fitted, and {least} are needed"
    fold = np.arange(len(response)) % folds
    if kind and any(np.ptp(response[fold != left_out]) == 0 for left_out in range(folds)):
        return "the responses hardly vary"
    return None


def fitted(
    study: Study, model: str, own: Scores, deciding: Sequence[Scores], response: np.ndarray
) -> Fitted:
    """`deciding` is the scores of those whose trials choose the rates: one person, or everyone."""
    best = best_candidates(deciding)
    likelihood, predicted = own.at(best)
    row: dict[str, Any] = {"model": model, **dict.fromkeys((*RATES, "forgetting"), math.nan)}
    axes, flags = study.axes(model), []
    surface = np.sum([scores.training[:, -1] for scores in deciding], axis=0).reshape(
        [len(a) for a in axes]
    )
    for place, (name, values) in enumerate(zip(PARAMETERS.get(model, ()), axes, strict=True)):
        if len(values) > 1:
            profile = np.moveaxis(surface, place, 0).reshape(len(values), -1).max(axis=1)
            row[name], flag = estimate_rate(values, profile)
            flags += [f"{name} {flag}"] * bool(flag)
        elif model == "reservoir" and name in study.fixed:
            row[name] = study.fixed[name]
    row |= {"cv_log_likelihood": likelihood.sum(), "cv_r2": math.nan, "cv_r": math.nan}
    if study.fitting.kind in ("rt", "probability"):
        row["cv_r2"] = 1 - np.mean((response - predicted) ** 2) / response.var()
        # A constant's folds differ only by what each left out, which is no correlation to report.
        if model != "covariates" and predicted.std() > 0:
            row["cv_r"] = np.corrcoef(response, predicted)[0, 1]
    row["flags"] = "; ".join(flags)
    if study.fitting.kind:
        row |= {
            f"slope_{n}": s
            for n, s in zip(study.predictors(model), own.slopes[best[-1]], strict=True)
        }
    return Fitted(row, response, predicted)
