"""Simulated participants on the user's own design, to see what a fit could recover."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from meetcuda.lab.fit.comparison import fitted, obstacle
from meetcuda.lab.fit.people import Person
from meetcuda.lab.fit.reservoir import Reservoir
from meetcuda.lab.fit.scoring import score
from meetcuda.lab.fit.study import MODELS, PARAMETERS, Study
from meetcuda.simulation.job import Job
from meetcuda.streams import Purpose, normal, stream

USUAL_R2 = {"rt": 0.1, "probability": 0.75, "choice": 0.5}
"""The share of a response's variance that its model explains, where nothing else says."""


class Simulated(NamedTuple):
    """One simulated participant.

    Attributes:
        person: Whose trials it sees.
        rates: Its true value of each parameter, as an axis of one.
    """

    number: int
    model: str
    person: Person
    rates: list[np.ndarray]
    seed: int
    noise: np.ndarray


def simulate_people(study: Study, people: Sequence[Person], count: int) -> list[Simulated]:
    """True rates fall anywhere between the grid's second value and its last but one.

    A simulated reservoir is another network than the one that is fitted, as a brain would be.
    """
    simulated, first_seed = [], max(study.analysis.seeds) + 1
    for place, model in enumerate(MODELS):
        random = stream(first_seed, Purpose.SIMULATED_PEOPLE, place)
        for number in range(count):
            person = people[number % len(people)]
            spans = [
                (axis[1], axis[-2]) if len(axis) > 1 else (axis[0],) * 2
                for axis in study.axes(model)
            ]
            rates = [low * (high / low if low else 1) ** random.random(1) for low, high in spans]
            noise = normal(random, int(person.used.sum()))
            simulated.append(
                Simulated(number + 1, model, person, rates, first_seed + number, noise)
            )
    return simulated


def jobs_of(study: Study, reservoir: Reservoir, simulated: Sequence[Simulated]) -> Iterator[Job]:
    for one in (one for one in simulated if one.model == "reservoir"):
        yield from study.jobs(reservoir, one.person, one.rates, [one.seed])


def recovered(
    study: Study, reservoir: Reservoir, one: Simulated, candidates: dict[str, np.ndarray], r2: float
) -> list[dict[str, Any]]:
    """A row for each model that is fitted to this participant."""
    kind, used = study.fitting.kind, one.person.used
    (predictors,) = study.candidates(reservoir, one.person, one.model, one.rates, [one.seed])[
        :, used
    ]
    signal = _standardised(_standardised(predictors).sum(axis=1))
    response = np.sqrt(r2) * signal + np.sqrt(1 - r2) * one.noise
    response = (response > 0).astype(float) if kind == "choice" else response
    covariates = one.person.covariates[used]
    if obstacle(study, response, covariates.shape[1]):
        return []
    varied = zip(PARAMETERS.get(one.model, ()), one.rates, study.axes(one.model), strict=True)
    truth = {f"true_{name}": float(rate[0]) for name, rate, axis in varied if len(axis) > 1}
    rows = []
    for model in MODELS:
        scores = score(candidates[model], covariates, response, kind, study.fitting.folds)
        row = fitted(study, model, scores, [scores], response).row
        rows.append({"simulated": one.number, "true_model": one.model, **truth, **row})
    return rows


def _standardised(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)
