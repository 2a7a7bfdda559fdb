"""Regresses a response on each candidate's predictors, and scores it on held-out trials.

A candidate is one setting of a model's parameters. All are fitted at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

# Half the 95% point of chi-squared with one degree of freedom.
LIKELIHOOD_MARGIN = 1.92
# A little shrinkage keeps a perfectly predictable choice from infinite coefficients.
PENALTY = 0.1
WILD_SD = 5
"""No response counts as further than this from the median, and no held-out error as larger."""
LEAST_LIKELY_CHOICE = 0.005
_BATCH_CELLS = 1_000_000


def assign_folds(trials: int, folds: int) -> np.ndarray:
    """Each fold is a stretch of consecutive trials.

    Responses drift, so a trial's neighbours give it away. With them in the training set, any slow
    predictor could fit the drift and seem to predict.
    """
    return np.arange(trials) * folds // trials


def tamed(response: np.ndarray) -> np.ndarray:
    low, lower, middle, upper, high = np.quantile(response, [0.05, 0.25, 0.5, 0.75, 0.95])
    reach = WILD_SD * max((upper - lower) / 1.35, (high - low) / 3.29)
    return response.clip(middle - reach, middle + reach) if reach > 0 else response


class Scores(NamedTuple):
    """Of every candidate.

    Attributes:
        training: (candidates, folds), the log-likelihood without each fold.
        held_out: (candidates, trials), each trial's log-likelihood when its fold was left out.
        predicted: (candidates, trials), likewise.
        overall: (candidates,), the log-likelihood of all trials, with slopes of either sign.
        slopes: (candidates, predictors), those slopes.
    """

    training: np.ndarray
    held_out: np.ndarray
    predicted: np.ndarray
    overall: np.ndarray
    slopes: np.ndarray

    def at(self, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods and predictions of each fold's trials under that fold's choice."""
        trials = self.held_out.shape[1]
        chosen = best[assign_folds(trials, len(best))], np.arange(trials)
        return self.held_out[chosen], self.predicted[chosen]


class Scorer:
    """One person's responses and baseline, against which every model is scored."""

    def __init__(
        self, response: np.ndarray, baseline: np.ndarray, kind: str | None, folds: int
    ) -> None:
        self.kind, self.baseline, self.folds = kind, baseline, folds
        self.response = tamed(response) if kind in ("rt", "probability") else response
        self.fold = assign_folds(len(response), folds)
        # One training set for each fold, and last, all trials.
        self.train = self.fold != np.arange(folds + 1)[:, None]
        if kind in ("rt", "probability"):
            rows = baseline * self.train[..., None]
            self.solver = np.linalg.pinv(rows, rcond=1e-9).swapaxes(1, 2)
            self.held = self._held(baseline).swapaxes(1, 2)
            self.base = (self.response @ self.solver)[:, None] @ self.held

    def _held(self, baseline: np.ndarray) -> np.ndarray:
        """(sets, trials, columns): the baseline, never carried beyond a set's own trials."""
        train, last = self.train[..., None], self.folds - 1
        every = np.broadcast_to(baseline, (len(train), *baseline.shape))
        held = every.clip(
            every.min(axis=1, where=train, initial=np.inf, keepdims=True),
            every.max(axis=1, where=train, initial=-np.inf, keepdims=True),
        )
        # A fitted trend is least sure at its ends, so the end folds take its level next to them.
        trend = (np.diff(baseline, axis=0) > 0).all(axis=0)
        for end, neighbour in ((0, 1), (last, last - 1)):
            level = baseline[self.fold == neighbour].mean(axis=0)
            held[end][np.ix_(self.fold == end, trend)] = level[trend]
        return held

    def score(self, predictors: np.ndarray, signs: np.ndarray) -> Scores:
        """`predictors` is (candidates, columns, trials), or for a choice, with options last."""
        if self.kind is None:
            own = predictors[:, 0]
            return Scores(own @ self.train[:-1].T, own, own * np.nan, own.sum(axis=1), own[:, :0])
        regress = self._logistic if self.kind == "choice" else self._linear
        width = predictors.shape[1]
        if self.kind == "choice":
            width += self.baseline.shape[1] * predictors.shape[-1]
        at_once = max(1, _BATCH_CELLS // (self.train.size * max(1, width)))
        batches = (
            predictors[first : first + at_once] for first in range(0, len(predictors), at_once)
        )
        parts = [regress(batch, signs) for batch in batches]
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))

    def _own_fold(self, values: np.ndarray) -> np.ndarray:
        """From (sets, candidates, trials), each trial's value when it was left out."""
        return np.take_along_axis(values, self.fold[None, None], axis=0)[0]

    def _within_training(self, values: np.ndarray) -> np.ndarray:
        """Each trial's held-out value, but never beyond those that the training trials had."""
        train = self.train[:, None]
        low = values.min(axis=2, where=train, initial=np.inf)[self.fold].T
        high = values.max(axis=2, where=train, initial=-np.inf)[self.fold].T
        return self._own_fold(values).clip(low, high)

    def _linear(self, predictors: np.ndarray, signs: np.ndarray) -> Scores:
        """The baseline is taken out of the predictors first, which leaves tiny equations."""
        y, train, (count, width, trials) = self.response, self.train, predictors.shape
        flat = predictors.reshape(-1, trials)
        rest = (flat - flat @ self.solver @ self.held).reshape(len(train), count, width, trials)
        seen, errors = rest * train[:, None, None], (y - self.base) * train[:, None]
        gram, moments = seen @ seen.swapaxes(2, 3), (seen @ errors[..., None])[..., 0]
        sizes = np.diagonal(gram, axis1=2, axis2=3)
        usable = sizes > 1e-16 * (predictors**2).sum(axis=2) + 1e-24

        def solve(active: np.ndarray) -> np.ndarray:
            scale = (active & usable) / np.sqrt(np.where(usable, sizes, 1))
            equations = gram * scale[..., None] * scale[..., None, :] + 1e-11 * np.eye(width)
            return np.linalg.solve(equations, (moments * scale)[..., None])[..., 0] * scale

        def variance(slopes: np.ndarray) -> np.ndarray:
            left = (errors**2).sum(axis=2) - (slopes * moments).sum(axis=2)
            return (left / train.sum(axis=1, keepdims=True)).clip(min=1e-12 * y.var())

        def likelihood(slopes: np.ndarray) -> np.ndarray:
            return (
                -train.sum(axis=1, keepdims=True) * (1 + np.log(2 * np.pi * variance(slopes))) / 2
            )

        free, slopes = _with_signs(solve, signs, moments.shape)
        # Each slope shrinks by its own noise (James–Stein), so a useless predictor costs little.
        t_squared = slopes**2 * sizes / variance(slopes)[..., None]
        shifts = ((slopes * (1 - 1 / t_squared.clip(min=1)))[:, :, None] @ rest)[:, :, 0]
        predicted = self._within_training(self.base) + self._within_training(shifts)
        # A new trial's error is larger than those that were fitted, by this much (Akaike's FPE).
        seen_trials = train.sum(axis=1, keepdims=True)
        fitted = np.minimum(self.baseline.shape[1] + (slopes != 0).sum(axis=2), seen_trials - 1)
        spread = (variance(slopes) * (seen_trials + fitted) / (seen_trials - fitted))[self.fold].T
        squares = ((y - predicted) ** 2 / spread).clip(max=WILD_SD**2)
        held_out = -(squares + np.log(2 * np.pi * spread)) / 2
        return Scores(
            likelihood(slopes)[:-1].T, held_out, predicted, likelihood(free)[-1], free[-1]
        )

    def _logistic(self, predictors: np.ndarray, signs: np.ndarray) -> Scores:
        """Each option has its own weights for the baseline, and all share the slopes."""
        count, width, trials, options = predictors.shape
        own = np.einsum("tb,oq->tobq", self.baseline, np.eye(options)[:, 1:]).reshape(
            trials, options, -1
        )
        shared = np.moveaxis(predictors - predictors[..., :1], 1, -1)
        design = np.concatenate([np.broadcast_to(own, (count, *own.shape)), shared], axis=-1)
        spread = design.std(axis=1).max(axis=1)
        scale = np.where(spread > 1e-9, spread, 1)
        design = (design / scale[:, None, None]).reshape(count, trials * options, -1)
        penalty = np.where(np.arange(design.shape[-1]) < options - 1, 1e-4, PENALTY)
        chosen, train = self.response[:, None] == np.arange(options), self.train[:, None, :, None]
        weights = np.zeros((len(train), count, design.shape[-1]))

        def log_chances(weights: np.ndarray) -> np.ndarray:
            utility = (design @ weights[..., None]).reshape(len(train), count, trials, options)
            utility -= utility.max(axis=-1, keepdims=True)
            return utility - np.log(np.exp(utility).sum(axis=-1, keepdims=True))

        def solve(active: np.ndarray) -> np.ndarray:
            """Newton's method."""
            fitted = np.concatenate([np.ones((*active.shape[:2], own.shape[-1]), bool), active], -1)
            weights[~fitted] = 0
            for _ in range(40):
                chances = np.exp(log_chances(weights)) * train
                flat = chances.reshape(*weights.shape[:2], -1, 1)
                slope = design.swapaxes(1, 2) @ (
                    (chosen * train).reshape(len(train), 1, -1, 1) - flat
                )
                means = (design * flat).reshape(*chances.shape, -1).sum(axis=3)
                curve = (design * flat).swapaxes(2, 3) @ design - means.swapaxes(2, 3) @ means
                curve = curve * fitted[..., None] * fitted[..., None, :] + np.diag(penalty)
                step = np.linalg.solve(
                    curve, ((slope[..., 0] - penalty * weights) * fitted)[..., None]
                )[..., 0]
                weights[:] += step / np.abs(step / 2).max(axis=-1, keepdims=True).clip(min=1)
                if np.abs(step).max() < 1e-7:
                    break
            solutions.append((log_chances(weights) * chosen).sum(axis=-1))
            return (weights / scale)[..., own.shape[-1] :]

        solutions: list[np.ndarray] = []
        free, _ = _with_signs(solve, signs, (len(train), count, width))
        held_out = self._own_fold(solutions[-1]).clip(min=np.log(LEAST_LIKELY_CHOICE))
        training = (solutions[-1] * self.train[:, None]).sum(axis=2)[:-1].T
        predicted = self._own_fold(np.exp(log_chances(weights)[..., -1]))
        return Scores(training, held_out, predicted, solutions[0][-1].sum(axis=1), free[-1])


def _with_signs(
    solve: Callable[[np.ndarray], np.ndarray], signs: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes, and the slopes once the predictors with the wrong sign have been dropped."""
    active = np.ones(shape, bool)
    free = slopes = solve(active)
    while (wrong := slopes * signs < 0).any():
        active = active & ~wrong
        slopes = solve(active)
    return free, slopes


def best_candidates(everyone: Sequence[Scores]) -> np.ndarray:
    """For each fold, the one that these people's other trials favour."""
    return np.sum([scores.training for scores in everyone], axis=0).argmax(axis=0)


def estimate_rate(values: np.ndarray, profile: np.ndarray) -> tuple[float, str]:
    """A rate and what is wrong with it, from the greatest log-likelihood at each of its values."""
    best = int(profile.argmax())
    plausible = np.flatnonzero(profile >= profile.max() - LIKELIHOOD_MARGIN)
    flag = "unconstrained" if np.ptp(plausible) >= 2 / 3 * (len(values) - 1) else ""
    if best in (0, len(values) - 1):
        return float(values[best]), flag or "at the edge"
    # The values are evenly spaced, and a parabola through three gives the peak between.
    below, peak, above = profile[best - 1 : best + 2]
    offset = (above - below) / (2 * (2 * peak - below - above))
    if values[0] > 0:
        return float(values[best] * (values[1] / values[0]) ** offset), flag
    return float(values[best] + (values[1] - values[0]) * offset), flag
