"""Simulated participants on the user's own design, to see what a fit could recover."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from meetcuda.lab.fit.comparison import Scored, fitted, why_unfittable
from meetcuda.lab.fit.learner import Learner
from meetcuda.lab.fit.models import BUILT_IN, Candidates, candidates, grid_of
from meetcuda.lab.fit.reservoir import ReservoirLearner
from meetcuda.lab.fit.scoring import Scorer
from meetcuda.lab.fit.study import Person, Study
from meetcuda.model.streams import Purpose, normal, stream

USUAL_R2 = {"rt": 0.1, "probability": 0.75, "choice": 0.5}
"""The share of a response's variance that its model explains, where nothing else says."""


class Simulated(NamedTuple):
    """One simulated participant.

    Attributes:
        person: Whose trials it sees.
        truth: Its true value of each parameter, as a grid of one.
    """

    number: int
    model: Learner
    person: Person
    truth: dict[str, np.ndarray]
    noise: np.ndarray


def simulate_people(
    study: Study, models: Sequence[Learner], people: Sequence[Person], count: int
) -> list[Simulated]:
    """True values fall anywhere between the grid's second value and its last but one.

    A simulated reservoir is another network than the one that is fitted, as a brain would be.
    """
    simulated, first_seed = [], max(study.experiment.seeds) + 1
    order = list(dict.fromkeys([*BUILT_IN, *(model.name for model in models)]))
    options = [len(study.observed.options)] if study.observed.options else []
    for model in models:
        random = stream(first_seed, Purpose.SIMULATED_PEOPLE, order.index(model.name))
        for number in range(count):
            person, own = people[number % len(people)], model
            grid = grid_of(model, study.fitting.grid)
            truth = {n: _between(v[1], v[-2], random.random(1)) for n, v in grid.items()}
            if isinstance(model, ReservoirLearner):
                own = copy.copy(model)
                own.seeds = (first_seed + number,)
            noise = normal(random, (int(person.used.sum()), *options))
            simulated.append(Simulated(number + 1, own, person, truth, noise))
    return simulated


def _between(low: float, high: float, share: np.ndarray) -> np.ndarray:
    return low * (high / low) ** share if low > 0 else low + (high - low) * share


def recovered(
    study: Study, one: Simulated, models: Sequence[tuple[Learner, Candidates]], r2: float
) -> list[dict[str, Any]]:
    """A row for each model that is fitted to this participant."""
    kind, baseline = study.fitting.kind, one.person.baseline
    _, (predictors,), signs = candidates(study, one.person, one.model, one.truth)
    if kind == "choice" and not study.observed.options:
        predictors = predictors[..., 1]
    parts = (
        _standardised(values) * (sign or 1) for values, sign in zip(predictors, signs, strict=True)
    )
    response = np.sqrt(r2) * _standardised(sum(parts, 0 * one.noise)) + np.sqrt(1 - r2) * one.noise
    if kind == "choice":
        response = 1.0 * (response.argmax(axis=1) if study.observed.options else response > 0)
    if why_unfittable(study, response, baseline.shape[1]):
        return []
    scorer = Scorer(response, baseline, kind, study.fitting.folds)
    truth = {f"true_{name}": float(value[0]) for name, value in one.truth.items()}
    return [
        {"simulated": one.number, "true_model": one.model.name, **truth}
        | fitted(study, model, [Scored.of(scorer, own)])[0].row
        for model, own in models
    ]


def _standardised(values: np.ndarray) -> np.ndarray:
    spread = values.std()
    return (values - values.mean()) / (spread if spread > 1e-9 else np.inf)
