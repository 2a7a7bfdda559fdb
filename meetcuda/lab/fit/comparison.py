"""From a model's scores to its row for one person."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from meetcuda.lab.fit.learner import Learner
from meetcuda.lab.fit.models import BASELINE, Candidates, grid_of
from meetcuda.lab.fit.scoring import Scorer, Scores, assign_folds, best_candidates, estimate_rate
from meetcuda.lab.fit.study import Study

LEAST_TRIALS_PER_FOLD = 3


class Scored(NamedTuple):
    """One model's candidates for one person."""

    scores: Scores
    response: np.ndarray
    signs: dict[str, int]
    """Of each predictor, or 0 if either will do."""
    has_covariates: bool

    @classmethod
    def of(cls, scorer: Scorer, candidates: Candidates) -> "Scored":
        signs = dict(zip(candidates.names, candidates.signs.tolist(), strict=False))
        scores = scorer.score(candidates.values, candidates.signs)
        return cls(scores, scorer.response, signs, scorer.baseline.shape[1] > 1)


class Fitted(NamedTuple):
    """One model for one person."""

    row: dict[str, Any]
    response: np.ndarray
    predicted: np.ndarray
    """Each trial's, from the folds that left it out."""
    signs: dict[str, int]


def why_unfittable(study: Study, response: np.ndarray, baseline_columns: int) -> str | None:
    folds, kind = study.fitting.folds, study.fitting.kind
    if len(response) < (least := max(LEAST_TRIALS_PER_FOLD * folds, 2 * (baseline_columns + 4))):
        return f"only {len(response)} trials can be fitted, and {least} are needed"
    fold = assign_folds(len(response), folds)
    if kind and any(np.ptp(response[fold != left_out]) == 0 for left_out in range(folds)):
        return "the responses hardly vary"
    return None


def fitted(study: Study, model: Learner, together: Sequence[Scored]) -> list[Fitted]:
    """For people whose trials choose the parameters together: one person, or everyone."""
    best, grid = (
        best_candidates([one.scores for one in together]),
        grid_of(model, study.fitting.grid),
    )
    surface = np.sum([one.scores.overall for one in together], axis=0)
    shared: dict[str, Any] = {"model": model.name}
    shared |= study.fixed if model.name == "reservoir" else {}
    doubtful, cube = [], surface.reshape([len(values) for values in grid.values()])
    for place, (name, values) in enumerate(grid.items()):
        profile = np.moveaxis(cube, place, 0).reshape(len(values), -1).max(axis=1)
        shared[name], flag = estimate_rate(values, profile)
        if flag:
            doubtful.append(f"{name} {flag}")

    def one_person(
        scores: Scores, response: np.ndarray, signs: dict[str, int], has_covariates: bool
    ) -> Fitted:
        likelihood, predicted = scores.at(best)
        row = shared | {"cv_log_likelihood": likelihood.sum(), "cv_r2": math.nan, "cv_r": math.nan}
        if study.fitting.kind in ("rt", "probability"):
            row["cv_r2"] = 1 - np.mean((response - predicted) ** 2) / response.var()
            # A constant's folds differ only by what each left out, which is no correlation.
            if (has_covariates or model.name != BASELINE) and predicted.std() > 0:
                row["cv_r"] = np.corrcoef(response, predicted)[0, 1]
        slopes = dict(zip(signs, scores.slopes[surface.argmax()], strict=False))
        wrong = [
            f"slope_{n} has the wrong sign" for n, slope in slopes.items() if slope * signs[n] < 0
        ]
        row["flags"] = "; ".join([*doubtful, *wrong])
        return Fitted(
            row | {f"slope_{n}": s for n, s in slopes.items()}, response, predicted, signs
        )

    return [one_person(*one) for one in together]
