"""Regresses a response on a model's predictors and the baseline, and scores held-out trials.

A fold's score is what its trials add to the misfit, when the model's slopes are held at what the
other folds chose and only the baseline is fitted again. So an effect that the baseline can express
changes no gain, however large it is, and even if it lies wholly within one fold.

A set is the trials outside one fold. The last set has all trials.
"""

from collections.abc import Callable
from itertools import cycle
from typing import NamedTuple

import numpy as np

from meetcuda.lab.fit.baseline import beyond, orthonormal

# A little shrinkage keeps a perfectly predictable choice from infinite coefficients.
PENALTY = 0.1
WILD_SD = 5
"""No report or reaction time counts as further than this from their median."""
LEAST_SHARE, DOUBT = 0.2, 30
"""A model predicts with this share of its slopes at the least, and 60% of them at this t².

A weak slope is mostly noise, and in full it would cost more on new trials than it earns.
"""
_BATCH_CELLS = 500_000
HeldOut = tuple[float, float, np.ndarray]
"""The log-likelihood, the variance of the noise, and each trial's prediction."""
Solver = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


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


class Regressions(NamedTuple):
    """For each set, and each candidate, which is one setting of a model's parameters."""

    likelihood: np.ndarray
    """The gain in log-likelihood, once predictors of the wrong sign are dropped."""
    slopes: np.ndarray
    """Of each predictor. A dropped one has the slope for which it was dropped."""
    weights: np.ndarray
    """The slopes that predict: 0 if dropped, and else shrunk."""


class Scorer:
    """One person's trials. This base is for no response: the predictor is the log-likelihood."""

    cells = 1
    """The size of what each candidate's fit holds besides its predictors."""

    def __init__(self, response: np.ndarray, baseline: np.ndarray, folds: int) -> None:
        self.response, self.baseline = response, baseline
        self.fold = assign_folds(len(response), folds)
        self.train = self.fold != np.arange(folds + 1)[:, None]

    def regress(self, predictors: np.ndarray, signs: np.ndarray) -> Regressions:
        """From (candidates, predictors, trials), and for a choice, the options last."""
        at_once = max(1, _BATCH_CELLS // (len(self.train) * (predictors[0].size + self.cells)))
        firsts = range(0, len(predictors), at_once)
        parts = [self._regress(self._ready(predictors[n : n + at_once]), signs) for n in firsts]
        return Regressions(*(np.concatenate(own, axis=1) for own in zip(*parts, strict=True)))

    def held_out(self, predictors: np.ndarray, weights: np.ndarray) -> HeldOut:
        """From each fold's own predictors and weights, with the folds first."""
        return self._held_out(np.einsum("fp,fp...->f...", weights, self._ready(predictors)))

    def _ready(self, predictors: np.ndarray) -> np.ndarray:
        return predictors

    def _own_fold(self, values: np.ndarray) -> np.ndarray:
        return values[self.fold, np.arange(len(self.fold))]

    def _regress(self, predictors: np.ndarray, signs: np.ndarray) -> Regressions:
        likelihood = self.train @ predictors[:, 0].T
        ones = np.ones((*likelihood.shape, 1))
        return Regressions(likelihood, ones, ones)

    def _held_out(self, shifts: np.ndarray) -> HeldOut:
        return self._own_fold(shifts).sum(), np.nan, self.response * np.nan

    def _with_signs(self, solve: Solver, signs: np.ndarray, shape: tuple[int, ...]) -> Regressions:
        """`solve` gives the slopes of the active predictors, and the gain in log-likelihood."""
        active, dropped = np.ones(shape, bool), np.zeros(shape)
        kept, gain = _, either_sign = solve(active)
        while (wrong := kept * signs < 0).any():
            active, dropped = active & ~wrong, np.where(wrong, kept, dropped)
            kept, gain = solve(active)
        trials = self.train.sum(axis=1, keepdims=True)
        t_squared = (trials * np.expm1(2 * gain / trials))[..., None]
        weights = kept * (t_squared + LEAST_SHARE * DOUBT) / (t_squared + DOUBT)
        # Of candidates that lose all their predictors, the one most clearly wrong is reported.
        return Regressions(gain + 1e-6 * (either_sign - gain), kept + dropped, weights)


class LinearScorer(Scorer):
    """The baseline is taken out of the response and the predictors, which leaves tiny equations."""

    def __init__(self, response: np.ndarray, baseline: np.ndarray, folds: int) -> None:
        super().__init__(tamed(response), baseline, folds)
        self.bases = [orthonormal(baseline * own[:, None]) for own in self.train[:-1]] + [baseline]
        freedom = self.train.sum(axis=1) - [basis.shape[1] for basis in self.bases]
        self.freedom = (freedom[-1] - freedom[:-1]).sum()
        self.errors = self._left(self.response[None])[:, None]
        self.least_noise = 1e-12 * self.response.var()

    def _ready(self, predictors: np.ndarray) -> np.ndarray:
        """No value lies further outside the middle 98% than half of its width."""
        rank, ordered = 1 + predictors.shape[-1] // 100, np.sort(predictors)
        low, high = ordered[..., [rank]], ordered[..., [-1 - rank]]
        return predictors.clip(low - (high - low) / 2, high + (high - low) / 2)

    def _left(self, values: np.ndarray) -> np.ndarray:
        """What the baseline leaves of each set's values, and 0 outside that set."""
        each = zip(self.bases, cycle(values), self.train, strict=False)
        return np.array([beyond(basis, own * train) for basis, own, train in each])

    def _regress(self, predictors: np.ndarray, signs: np.ndarray) -> Regressions:
        rest, trials = self._left(predictors[None]), self.train.sum(axis=1, keepdims=True)
        gram, moments = rest @ rest.swapaxes(2, 3), (rest @ self.errors[..., None])[..., 0]
        sizes = np.diagonal(gram, axis1=2, axis2=3)
        usable = sizes > 1e-14 * (predictors**2).sum(axis=2) + 1e-24

        def solve(active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scale = (active & usable) / np.sqrt(np.where(usable, sizes, 1))
            equations = gram * scale[..., None] * scale[..., None, :] + 1e-11 * np.eye(len(signs))
            slopes = np.linalg.solve(equations, (moments * scale)[..., None])[..., 0] * scale
            total = (self.errors**2).sum(axis=2) + trials * self.least_noise
            left = np.maximum(total - (slopes * moments).sum(axis=2), trials * self.least_noise)
            return slopes, trials * np.log(total / left) / 2

        return self._with_signs(solve, signs, moments.shape)

    def _held_out(self, shifts: np.ndarray) -> HeldOut:
        errors = self.response - shifts
        of_all, of_sets = beyond(self.baseline, errors), self._left(errors)[:-1]
        added = (of_all**2).sum() - (of_sets**2).sum()
        noise = max(added / self.freedom, self.least_noise)
        # A trial's prediction takes its baseline from all the other trials.
        unmoved = (1 - (self.baseline**2).sum(axis=1)).clip(min=1e-6)
        predicted = self.response - self._own_fold(of_all) / unmoved
        predicted = predicted.clip(self.response.min(), self.response.max())
        return -len(self.fold) * (1 + np.log(2 * np.pi * noise)) / 2, noise, predicted


class ChoiceScorer(Scorer):
    """Each option but the first has its own weights for the baseline, and all share the slopes."""

    def __init__(self, response: np.ndarray, baseline: np.ndarray, folds: int, kinds: int) -> None:
        super().__init__(response, baseline, folds)
        self.chosen = 1.0 * (response[:, None] == np.arange(1, kinds))
        own = np.einsum("tb,oq->tobq", baseline * np.sqrt(len(baseline)), np.eye(kinds - 1))
        self.own, self.cells = own.reshape(*self.chosen.shape, -1), own.size
        # If the baseline tells every choice, a model could only share its penalty.
        self.is_open = np.abs(beyond(baseline, self.chosen.T)).max() > 1e-6
        sets, self.start = np.arange(folds + 1), np.zeros((folds + 1, self.own.shape[2]))
        self.base, _ = self._newton(None, np.zeros((len(sets), 1, 1)), sets, self.start)

    def _ready(self, predictors: np.ndarray) -> np.ndarray:
        return beyond(self.baseline, predictors.swapaxes(-1, -2)).swapaxes(-1, -2) * self.is_open

    def _newton(
        self, columns: np.ndarray | None, shifts: np.ndarray, sets: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Many fits at once: their penalised log-likelihoods, and their last option's chances.

        `weights` go from a start to the solution, for the baseline and then for any `columns`.
        """
        design, train = np.broadcast_to(self.own, (len(sets), *self.own.shape)), self.train[sets]
        design = design if columns is None else np.concatenate([design, columns], axis=-1)
        likelihood, last, going = np.empty(len(sets)), np.empty(train.shape), np.arange(len(sets))
        for _ in range(60):
            x, now, counts = design[going], weights[going], train[going, :, None]
            flat = x.reshape(len(x), self.chosen.size, -1)
            utility = (flat @ now[..., None]).reshape(x.shape[:3]) + shifts[going]
            odds = np.exp(utility.clip(max=500))
            total = 1 + odds.sum(axis=2, keepdims=True)
            fits = ((utility * self.chosen).sum(axis=2, keepdims=True) - np.log(total)) * counts
            likelihood[going] = fits.sum(axis=(1, 2)) - PENALTY * (now**2).sum(axis=1) / 2
            last[going], chances = (odds / total)[..., -1], counts * odds / total
            weighted = x * chances[..., None]
            means = weighted.sum(axis=2)
            curve = weighted.reshape(flat.shape).mT @ flat - means.mT @ means
            misses = (self.chosen * counts - chances).reshape(len(x), 1, -1)
            slope = (misses @ flat)[:, 0] - PENALTY * now
            step = np.linalg.solve(curve + PENALTY * np.eye(x.shape[3]), slope[..., None])[..., 0]
            weights[going] += step / np.abs(step / 2).max(axis=1, keepdims=True).clip(min=1)
            if not len(going := going[(step * slope).sum(axis=1) > 1e-9]):
                break
        return likelihood, last

    def _regress(self, predictors: np.ndarray, signs: np.ndarray) -> Regressions:
        shape = (len(self.train), *predictors.shape[:2])
        spread = predictors.std(axis=(2, 3))
        scale = np.broadcast_to((spread > 1e-7) / spread.clip(min=1e-7), shape)
        sets = np.repeat(np.arange(shape[0]), shape[1])
        start = np.c_[self.start[sets], np.zeros((len(sets), shape[2]))]
        weights = start.copy()

        def solve(active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            columns = np.moveaxis(predictors * (scale * active)[..., None, None], 2, -1)
            columns = columns.reshape(len(sets), *self.chosen.shape, shape[2])
            np.copyto(weights, start, where=~active.all(axis=2).reshape(-1, 1))
            fits, _ = self._newton(columns, np.zeros((len(sets), 1, 1)), sets, weights)
            slopes = weights[:, self.own.shape[2] :].reshape(shape) * scale
            return slopes, fits.reshape(shape[:2]) - self.base[:, None]

        return self._with_signs(solve, signs, shape)

    def _held_out(self, shifts: np.ndarray) -> HeldOut:
        folds, twice = len(shifts), np.r_[shifts, shifts]
        sets = np.r_[np.full(folds, folds), :folds]
        fits, last = self._newton(None, twice, sets, self.start[sets])
        return fits[:folds].sum() - fits[folds:].sum(), np.pi**2 / 3, self._own_fold(last)
