"""Fits one model to a person, or to people who share its parameters, and gives each their row."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from meetcuda.errors import InputError
from meetcuda.lab.fit import search
from meetcuda.lab.fit.baseline import beyond
from meetcuda.lab.fit.candidates import Candidates, candidates
from meetcuda.lab.fit.learner import Learner
from meetcuda.lab.fit.scoring import ChoiceScorer, LinearScorer, Regressions, Scorer, assign_folds
from meetcuda.lab.fit.study import Person, Study

LEAST_TRIALS_PER_FOLD = 3
SPARE_TRIALS = 8
"""A person needs this many more trials than the baseline has columns."""


class Fitted(NamedTuple):
    """One model for one person."""

    row: dict[str, Any]
    response: np.ndarray
    predicted: np.ndarray
    signs: dict[str, int]
    """The one that each predictor's slope must have, or 0 if either will do."""
    share: float
    """The variance of the model's part of the response, over that plus the noise's."""


def why_unfittable(study: Study, person: Person, response: np.ndarray) -> str | None:
    folds, columns = study.fitting.folds, person.baseline.shape[1]
    if len(response) < (least := max(LEAST_TRIALS_PER_FOLD * folds, columns + SPARE_TRIALS)):
        return f"only {len(response)} trials can be fitted, and at least {least} are needed"
    fold = assign_folds(len(response), folds)
    if study.fitting.kind and any(np.ptp(response[fold != out]) == 0 for out in range(folds)):
        return "the responses hardly vary"
    return None


def scorer_of(study: Study, person: Person, response: np.ndarray) -> Scorer:
    arguments = response, person.baseline, study.fitting.folds
    if study.fitting.kind == "choice":
        return ChoiceScorer(*arguments, len(study.observed.options) or 2)
    return LinearScorer(*arguments) if study.fitting.kind else Scorer(*arguments)


def fitted(study: Study, model: Learner, people: Mapping[Person, Scorer]) -> list[Fitted]:
    """Each set of trials chooses its own setting. That of all trials is the one reported."""
    grid, tried = search.grid_of(model, study.fitting.grid), []
    while True:
        each = [candidates(study, person, model, grid) for person in people]
        fits = [s.regress(o.values, o.signs) for s, o in zip(people.values(), each, strict=True)]
        finite = np.all([own.finite for own in each], axis=0)
        if not finite.any():
            raise InputError(f"{model.name}: its predictors are not finite at any setting")
        surface = np.where(finite, np.sum([own.likelihood for own in fits], axis=0), -np.inf)
        tried.append((grid, surface))
        is_done = len(tried) > search.MAX_FINER_GRIDS or search.is_fine_enough(grid, surface)
        if not grid or (len(tried) > 1 and is_done):
            break
        grid = search.finer_grid(model, grid, surface)
    setting, best = search.best_setting(grid, surface), surface.argmax(axis=1)
    shared = {"model": model.name} | (study.fixed if model.name == "reservoir" else {})
    shared |= setting | {"flags": list(search.doubts(*tried[0], setting))}
    return [_scored(*own, best, shared) for own in zip(people.values(), each, fits, strict=True)]


def _scored(
    scorer: Scorer, own: Candidates, fits: Regressions, best: np.ndarray, shared: dict[str, Any]
) -> Fitted:
    """`best` is the candidate that each set chose."""
    gains, slopes, weights = (values[np.arange(len(best)), best] for values in fits)
    likelihood, noise, predicted = scorer.held_out(own.values[best[:-1]], weights[:-1])
    row = shared | {"cv_log_likelihood": likelihood, "cv_r2": math.nan, "cv_r": math.nan}
    if isinstance(scorer, LinearScorer):
        row["cv_r2"] = 1 - noise / scorer.response.var(ddof=1)
        # A constant's predictions differ only by what each left out, which is no correlation.
        if (scorer.baseline.shape[1] > 1 or weights.any()) and predicted.std() > 0:
            row["cv_r"] = np.corrcoef(scorer.response, predicted)[0, 1]
    signs = dict(zip(own.names, own.signs.tolist(), strict=False))
    named = {} if type(scorer) is Scorer else dict(zip(signs, slopes[-1], strict=False))
    wrong = [f"slope_{n} has the wrong sign" for n, slope in named.items() if slope * signs[n] < 0]
    row |= {"flags": "; ".join(shared["flags"] + wrong)} | {f"slope_{n}": named[n] for n in named}
    part = np.tensordot(slopes[-1] * (weights[-1] != 0), own.values[best[-1]], 1)
    signal = part.var(axis=0).mean()
    if isinstance(scorer, LinearScorer):
        # A predictor that nearly repeats the baseline gets a wild slope, which the baseline undoes.
        in_response = np.cov(part, scorer.response)[0, 1]
        signal = np.clip(in_response, beyond(scorer.baseline, part).var(), signal)
    # Each slope, and a rate, would fit a little of any noise.
    signal *= max(0, 1 - (len(own.signs) + 1) / max(2 * gains[-1], 1))
    return Fitted(row, scorer.response, predicted, signs, signal / (signal + noise))
