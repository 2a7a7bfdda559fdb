"""Regresses a response on each candidate's predictors, and chooses among them inside the folds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Half the 95% point of chi-squared with one degree of freedom.
LIKELIHOOD_MARGIN = 1.92
# A little shrinkage keeps a perfectly predictable choice from infinite coefficients.
INVERSE_PENALTY = 10.0
_BATCH_CELLS = 1_000_000


class Scores(NamedTuple):
    """Of every candidate, which is one setting of a model's rates.

    Attributes:
        training: (candidates, folds + 1), the log-likelihood without each fold, and then of all.
        held_out: (candidates, trials), each trial's log-likelihood when its fold was left out.
        predicted: (candidates, trials), likewise.
        slopes: (candidates, predictors), fitted to all trials.
    """

    training: np.ndarray
    held_out: np.ndarray
    predicted: np.ndarray
    slopes: np.ndarray

    def at(self, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods and predictions of each fold's trials under that fold's choice."""
        trial = np.arange(self.held_out.shape[1])
        chosen = best[trial % (len(best) - 1)], trial
        return self.held_out[chosen], self.predicted[chosen]


def score(
    predictors: np.ndarray,
    covariates: np.ndarray,
    response: np.ndarray,
    kind: str | None,
    folds: int,
) -> Scores:
    """`predictors` is (candidates, trials, columns). With no kind, it holds log-likelihoods."""
    fold = np.arange(len(response)) % folds
    count, _, width = predictors.shape
    held_out, predictions = np.full((2, count, len(response)), np.nan)
    scores = Scores(np.empty((count, folds + 1)), held_out, predictions, np.zeros((count, width)))
    at_once = max(1, _BATCH_CELLS // (len(response) * (covariates.shape[1] + width)))
    for some in (slice(first, first + at_once) for first in range(0, count, at_once)):
        own = predictors[some]
        designs = np.dstack([np.broadcast_to(covariates, (len(own), *covariates.shape)), own])
        for left_out in range(folds + 1):
            train = fold != left_out
            if kind is None:
                likelihood = own[..., 0]
            else:
                regress = _each_logistic if kind == "choice" else _linear
                slopes, predicted, likelihood = regress(designs, response, train)
                scores.predicted[some, ~train] = predicted[:, ~train]
                scores.slopes[some] = slopes[:, covariates.shape[1] :]
            scores.training[some, left_out] = likelihood[:, train].sum(axis=1)
            scores.held_out[some, ~train] = likelihood[:, ~train]
    return scores


def _linear(designs: np.ndarray, response: np.ndarray, train: np.ndarray) -> list[np.ndarray]:
    """For each design: its slopes, and every trial's prediction and log-likelihood."""
    slopes = np.linalg.pinv(designs[:, train], rcond=1e-9) @ response[train]
    predicted = (designs @ slopes[..., None])[..., 0]
    squares = (response - predicted) ** 2
    variance = squares[:, train].mean(axis=1, keepdims=True).clip(min=1e-12 * response.var())
    return [slopes, predicted, -(squares / variance + np.log(2 * np.pi * variance)) / 2]


def _each_logistic(
    designs: np.ndarray, response: np.ndarray, train: np.ndarray
) -> list[np.ndarray]:
    fits = [_logistic(design, response, train) for design in designs]
    return [np.array(part) for part in zip(*fits, strict=True)]


def _logistic(
    design: np.ndarray, response: np.ndarray, train: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from sklearn.linear_model import LogisticRegression

    scale = np.where(design[train].std(axis=0) > 1e-9, design[train].std(axis=0), 1)
    model = LogisticRegression(C=INVERSE_PENALTY, max_iter=1000).fit(
        design[train] / scale, response[train]
    )
    logit = model.decision_function(design / scale)
    likelihood = -np.logaddexp(0, np.where(response, -logit, logit))
    return model.coef_[0] / scale, np.exp(-np.logaddexp(0, -logit)), likelihood


def best_candidates(everyone: Sequence[Scores]) -> np.ndarray:
    """The one that these people's training trials favour: for each fold, then for all trials."""
    return np.sum([scores.training for scores in everyone], axis=0).argmax(axis=0)


def estimate_rate(values: np.ndarray, profile: np.ndarray) -> tuple[float, str]:
    """A rate and what is wrong with it, from the greatest log-likelihood at each of its values."""
    best, plausible = (
        int(profile.argmax()),
        np.flatnonzero(profile >= profile.max() - LIKELIHOOD_MARGIN),
    )
    flag = "unconstrained" if np.ptp(plausible) >= 2 / 3 * (len(values) - 1) else ""
    if best in (0, len(values) - 1):
        return float(values[best]), flag or "at the edge"
    # The values rise by a constant factor, and a parabola through three gives the peak between.
    below, peak, above = profile[best - 1 : best + 2]
    offset = (above - below) / (2 * (2 * peak - below - above))
    return float(values[best] * (values[1] / values[0]) ** offset), flag
