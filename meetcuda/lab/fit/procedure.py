"""The whole procedure: run the grid, score every model, and simulate participants."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from meetcuda.arguments import real_number, whole_number
from meetcuda.errors import InputError
from meetcuda.lab.columns import own_name
from meetcuda.lab.fit.comparison import Fitted, fitted, obstacle
from meetcuda.lab.fit.people import Person
from meetcuda.lab.fit.reservoir import Machine, Reservoir
from meetcuda.lab.fit.scoring import Scores, score
from meetcuda.lab.fit.simulated import USUAL_R2, jobs_of, recovered, simulate_people
from meetcuda.lab.fit.study import MODELS, RATES, Study
from meetcuda.parameters import Parameters
from meetcuda.storage.formats import FIT

MAX_SIMULATED = 10_000


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a fit found.

    Attributes:
        table: A row for each person and model; None if there were only simulated people.
        left_out: Why each person who was not fitted could not be.
    """

    study: Study
    table: pd.DataFrame | None
    fits: dict[Person, dict[str, Fitted]]
    left_out: dict[str, str]
    recovery: pd.DataFrame | None

    def parameters_by_group(self) -> list[Parameters]:
        """At each person's fitted rates. A rate that was not fitted is the preset's."""
        p = self.study.analysis.parameters
        each = [p] * len(self.study.experiment.schedules)
        for person, models in self.fits.items():
            row = models["reservoir"].row
            for group in person.groups:
                each[group] = p.model_copy(
                    update={name: row[name] for name in RATES if np.isfinite(row[name])}
                )
        return each


def carry_out(
    study: Study,
    folder: Path | None,
    machine: Machine,
    stack: ExitStack,
    recover: int = 0,
    r2: float | None = None,
) -> Outcome:
    """The folder is held for as long as `stack` lasts."""
    fitting = study.fitting
    recover = whole_number("the number of simulated participants", recover, 0, MAX_SIMULATED)
    if r2 is not None and not 0 <= (r2 := real_number("r2", r2)) < 1:
        raise InputError(f"r2 is {r2:g}; it must be at least 0, and below 1")
    if recover and not fitting.kind:
        raise InputError("say what kind of response to simulate, with --kind")
    if fitting.kind and not (fitting.response or recover):
        raise InputError("name the response with --response, or simulate some with --recover")
    fits_real = bool(fitting.response) or not fitting.kind
    people, left_out = _fittable(study, fits_real)
    simulated = simulate_people(study, people, recover)
    needed = people if fits_real else list(dict.fromkeys(one.person for one in simulated))

    reservoir = study.reservoir(folder or Path(stack.enter_context(TemporaryDirectory())), machine)
    axes, seeds = study.axes("reservoir"), study.analysis.seeds
    grid = (job for person in needed for job in study.jobs(reservoir, person, axes, seeds))
    reservoir.fill(chain(grid, jobs_of(study, reservoir, simulated)), stack)

    fits = _fit(study, reservoir, people) if fits_real else {}
    table = _table(study, fits) if fits else None
    if r2 is None and table is not None and table.cv_r2.notna().any():
        r2 = float(np.clip(table.cv_r2_gain[table.model == "reservoir"].mean(), 0.01, 0.99))
    r2 = USUAL_R2.get(fitting.kind or "", 0) if r2 is None else r2
    rows = []
    for person in dict.fromkeys(one.person for one in simulated):
        candidates = _candidates(study, reservoir, person)
        for one in (one for one in simulated if one.person is person):
            rows += recovered(study, reservoir, one, candidates, r2)
    recovery = pd.DataFrame(rows) if rows else None
    if recovery is not None:
        recovery = recovery.filter(regex="^(?!slope_)").sort_values(
            "simulated", kind="stable", ignore_index=True
        )
        recovery.attrs["r2"] = r2
    return Outcome(study, table, fits, left_out, recovery)


def _name(study: Study, person: Person) -> str:
    table = study.experiment.table
    parts = (f"{name} {table[column][person.rows[0]]}" for name, column in study.key.items())
    return ", ".join(parts) or table.about.source


def _fittable(study: Study, real: bool) -> tuple[list[Person], dict[str, str]]:
    people, left_out = [], {}
    for person in study.people:
        response = person.response[person.used] if real else np.arange(person.used.sum())
        if reason := obstacle(study, response, person.covariates.shape[1]):
            counts = (
                f"{person.missing} responses are missing and {person.out_of_range} out of range"
            )
            left_out[_name(study, person)] = f"{reason}; {counts}"
        else:
            people.append(person)
    if not people:
        raise InputError("{}: {}".format(*next(iter(left_out.items()))))
    for name, reason in left_out.items():
        warnings.warn(f"{name} was left out: {reason}", stacklevel=1)
    return people, study.experiment.table.about.left_out | left_out


def _candidates(study: Study, reservoir: Reservoir, person: Person) -> dict[str, np.ndarray]:
    seeds = study.analysis.seeds
    return {
        m: study.candidates(reservoir, person, m, study.axes(m), seeds)[:, person.used]
        for m in MODELS
    }


def _fit(
    study: Study, reservoir: Reservoir, people: Sequence[Person]
) -> dict[Person, dict[str, Fitted]]:
    fitting = study.fitting
    scores: dict[str, dict[Person, Scores]] = {model: {} for model in MODELS}
    for person in people:
        given = person.covariates[person.used], person.response[person.used]
        for model, candidates in _candidates(study, reservoir, person).items():
            scores[model][person] = score(candidates, *given, fitting.kind, fitting.folds)
    return {
        person: {
            model: fitted(
                study,
                model,
                each[person],
                list(each.values()) if fitting.group else [each[person]],
                person.response[person.used],
            )
            for model, each in scores.items()
        }
        for person in people
    }


def _table(study: Study, fits: dict[Person, dict[str, Fitted]]) -> pd.DataFrame:
    trials = study.experiment.table
    keys = [(own_name(n, trials.about.events), trials[c]) for n, c in study.key.items()]
    rows = []
    for person, models in fits.items():
        who = {
            f"source_{name}" if name == "model" else name: values[person.rows[0]]
            for name, values in keys
        }
        counts = {
            "trials": int(person.used.sum()),
            "missing": person.missing,
            "out_of_range": person.out_of_range,
        }
        base = models["covariates"].row
        for row in (one.row for one in models.values()):
            gains = {
                f"{name}_gain": row[name] - base[name] for name in ("cv_log_likelihood", "cv_r2")
            }
            slopes = {name: value for name, value in row.items() if name.startswith("slope_")}
            rest = {
                name: value for name, value in row.items() if name not in slopes and name != "flags"
            }
            rows.append(who | rest | gains | counts | {"flags": row["flags"]} | slopes)
    table = pd.DataFrame(rows)
    table.attrs["meetcuda"] = (
        study.analysis.provenance() | FIT.stamp() | {"fitting": vars(study.fitting)}
    )
    del table.attrs["meetcuda"]["recordings"]
    return table
