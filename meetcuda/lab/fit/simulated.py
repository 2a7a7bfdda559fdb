"""Simulated participants on the user's own design, to see what a fit could recover."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from meetcuda.lab.fit.candidates import BUILT_IN, candidates
from meetcuda.lab.fit.comparison import fitted, scorer_of, why_unfittable
from meetcuda.lab.fit.learner import Learner
from meetcuda.lab.fit.reservoir import ReservoirLearner
from meetcuda.lab.fit.search import grid_of
from meetcuda.lab.fit.study import Person, Study
from meetcuda.model.streams import Purpose, normal, stream

USUAL_R2 = {"rt": 0.1, "probability": 0.75, "choice": 0.5}
"""The share of a response's variance that its model explains, where nothing else says."""


class Simulated(NamedTuple):
    """One simulated participant, who sees the trials of `person`. `truth` is a grid of one."""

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
        grid = grid_of(model, study.fitting.grid)
        for number in range(count):
            person, own = people[number % len(people)], model
            truth = {n: _between(v[1], v[-2], random.random(1)) for n, v in grid.items()}
            if isinstance(model, ReservoirLearner):
                own = copy.copy(model)
                own.seeds, own.grid = (first_seed + number,), truth
            noise = normal(random, (int(person.used.sum()), *options))
            simulated.append(Simulated(number + 1, own, person, truth, noise))
    return simulated


def _between(low: float, high: float, share: np.ndarray) -> np.ndarray:
    return low * (high / low) ** share if low > 0 else low + (high - low) * share


def recovered(
    study: Study, one: Simulated, models: Sequence[Learner], r2: float
) -> list[dict[str, Any]]:
    """A row for each model that is fitted to this participant."""
    kind, person = study.fitting.kind, one.person
    _, (predictors,), signs, (finite,) = candidates(study, person, one.model, one.truth)
    if study.observed.options:
        predictors = np.pad(predictors, ((0, 0), (0, 0), (1, 0)))
        predictors -= predictors.mean(axis=2, keepdims=True)
    own = zip(predictors.reshape(len(signs), *one.noise.shape), signs, strict=True)
    parts = (_standardised(values) * (sign or 1) for values, sign in own)
    response = np.sqrt(r2) * _standardised(sum(parts, 0 * one.noise)) + np.sqrt(1 - r2) * one.noise
    if kind == "choice":
        response = 1.0 * (response.argmax(axis=1) if study.observed.options else response > 0)
    if not finite or why_unfittable(study, person, response):
        return []
    scorer = scorer_of(study, person, response)
    truth = {f"true_{name}": float(value[0]) for name, value in one.truth.items()}
    who = {"simulated": one.number, "true_model": one.model.name, **truth}
    return [who | fitted(study, model, {person: scorer})[0].row for model in models]


def _standardised(values: np.ndarray) -> np.ndarray:
    spread = values.std()
    return (values - values.mean()) / (spread if spread > 1e-9 else np.inf)
