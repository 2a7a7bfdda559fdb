"""The whole procedure: run the grid, score every model, and simulate participants."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from meetcuda.arguments import real_number, whole_number
from meetcuda.errors import InputError, warn
from meetcuda.lab.fit.comparison import Fitted, Scored, fitted, why_unfittable
from meetcuda.lab.fit.learner import Learner
from meetcuda.lab.fit.models import BASELINE, BUILT_IN
from meetcuda.lab.fit.people import Person
from meetcuda.lab.fit.question import RATES
from meetcuda.lab.fit.reservoir import ReservoirLearner
from meetcuda.lab.fit.scoring import Scorer
from meetcuda.lab.fit.simulated import USUAL_R2, Simulated, recovered, simulate_people
from meetcuda.lab.fit.store import Machine, get_readings
from meetcuda.lab.fit.study import Study
from meetcuda.lab.regressors.columns import own_name
from meetcuda.model.parameters import Parameters
from meetcuda.simulation.threads import as_finished, thread_count
from meetcuda.storage.folders import claim
from meetcuda.storage.formats import FIT

MAX_SIMULATED = 10_000
Result = TypeVar("Result")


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
    fits_real, threads = bool(fitting.response) or not fitting.kind, thread_count(machine.threads)
    people, left_out = _fittable(study, fits_real)
    simulated = simulate_people(study, people, recover)
    designs = list(dict.fromkeys(one.person for one in simulated))
    # Our own threads take a person each, so NumPy's would only get in their way.
    stack.enter_context(threadpool_limits(1, "blas"))
    # A user's model may keep state in itself.
    threads = threads if all(model.name in BUILT_IN for model in study.models) else 1
    real, stop = people if fits_real else [], threading.Event()
    rivals = [model for model in study.models if model is not study.reservoir]
    # The rivals are mostly Python and the reservoir mostly kernel, so they share the cores well.
    with ThreadPoolExecutor(1) as beside:
        try:
            early = beside.submit(_fit, study, real, rivals, 1, stop) if threads > 1 else None
            _run_reservoir(study, real or designs, simulated, folder, machine, stack)
            each = _fit(study, real, [study.reservoir] if study.reservoir else [], threads, stop)
            each |= early.result() if early else _fit(study, real, rivals, 1, stop)
        finally:
            stop.set()
    fits = {one: {m.name: each[m.name][n] for m in study.models} for n, one in enumerate(real)}
    table = _table(study, fits) if fits else None
    if r2 is None and table is not None and table.cv_r2.notna().any():
        r2 = float(
            np.clip(table.cv_r2_gain[table.model == study.models[0].name].mean(), 0.01, 0.99)
        )
    share = USUAL_R2.get(fitting.kind or "", 0) if r2 is None else r2

    def recover_on(person: Person) -> list[dict[str, Any]]:
        candidates = [study.candidates(person, model) for model in study.models]
        own = (one for one in simulated if one.person is person)
        return [row for one in own for row in recovered(study, one, candidates, share)]

    rows = [row for own in _for_each(designs, recover_on, threads).values() for row in own]
    recovery = None
    if rows:
        recovery = pd.DataFrame(rows).filter(regex="^(?!slope_)")
        recovery = recovery.sort_values("simulated", kind="stable", ignore_index=True)
        recovery.attrs["r2"] = share
    return Outcome(study, table, fits, left_out, recovery)


def _run_reservoir(
    study: Study,
    people: Sequence[Person],
    simulated: Sequence[Simulated],
    folder: Path | None,
    machine: Machine,
    stack: ExitStack,
) -> None:
    if not (reservoir := study.reservoir):
        if folder:
            stack.enter_context(claim(folder, FIT, {}))
        return
    grid = study.grid(reservoir)
    wanted = [(reservoir, person, grid) for person in people]
    wanted += [
        (s.model, s.person, s.truth) for s in simulated if isinstance(s.model, ReservoirLearner)
    ]
    requests = [
        r for model, person, at in wanted for n in person.groups for r in model.requests(n, at)
    ]
    reservoir.readings.update(get_readings(list(dict.fromkeys(requests)), folder, machine, stack))


def _for_each(
    people: Sequence[Person], work: Callable[[Person], Result], threads: int
) -> dict[Person, Result]:
    if threads == 1:
        return {person: work(person) for person in people}
    pool, stop = ThreadPoolExecutor(threads), threading.Event()
    with as_finished(pool, lambda one: (one, work(one)), people, 2 * threads, stop) as results:
        found = dict(results)
    return {person: found[person] for person in people}


def _name(study: Study, person: Person) -> str:
    table = study.experiment.table
    parts = (f"{name} {table[column][person.rows[0]]}" for name, column in study.key.items())
    return ", ".join(parts) or table.about.source


def _fittable(study: Study, real: bool) -> tuple[list[Person], dict[str, str]]:
    people, left_out = [], {}
    for person in study.people:
        response = person.response[person.used] if real else np.arange(person.used.sum())
        if reason := why_unfittable(study, response, person.baseline.shape[1]):
            counts = (
                f"{person.missing} responses are missing and {person.out_of_range} out of range"
            )
            left_out[_name(study, person)] = f"{reason}; {counts}"
        else:
            people.append(person)
    if not people:
        raise InputError("{}: {}".format(*next(iter(left_out.items()))))
    for name, reason in left_out.items():
        warn(f"{name} was left out: {reason}")
    return people, study.experiment.table.about.left_out | left_out


def _fit(
    study: Study,
    people: Sequence[Person],
    models: Sequence[Learner],
    threads: int,
    stop: threading.Event,
) -> dict[str, list[Fitted]]:
    """Each model's fit to each person."""
    fitting = study.fitting

    def score(person: Person) -> list[Any]:
        if stop.is_set():
            raise CancelledError
        used = person.used
        scorer = Scorer(person.response[used], person.baseline[used], fitting.kind, fitting.folds)
        each = [Scored.of(scorer, study.candidates(person, model)) for model in models]
        # Only a group's fit needs every candidate's scores until the end.
        return (
            each
            if fitting.group
            else [fitted(study, m, [s])[0] for m, s in zip(models, each, strict=True)]
        )

    if not (people and models):
        return {}
    by_model = zip(*_for_each(people, score, threads).values(), strict=True)
    return {
        model.name: fitted(study, model, own) if fitting.group else list(own)
        for model, own in zip(models, by_model, strict=True)
    }


def _table(study: Study, fits: dict[Person, dict[str, Fitted]]) -> pd.DataFrame:
    trials, rows = study.experiment.table, []
    for person, models in fits.items():
        base = models[BASELINE].row
        counts = {
            "trials": int(person.used.sum()),
            "missing": person.missing,
            "out_of_range": person.out_of_range,
        }
        names = (own_name(name, trials.about.events) for name in study.key)
        who = {
            f"source_{name}" if name in base or name in counts else name: trials[column][
                person.rows[0]
            ]
            for name, column in zip(names, study.key.values(), strict=True)
        }
        for row in (one.row for one in models.values()):
            gains = {
                f"{name}_gain": row[name] - base[name] for name in ("cv_log_likelihood", "cv_r2")
            }
            last = {
                name: value for name, value in row.items() if name.startswith(("slope_", "flags"))
            }
            rows.append(
                who | {n: v for n, v in row.items() if n not in last} | gains | counts | last
            )
    table = pd.DataFrame(rows)
    signs = {name: one.signs for name, one in next(iter(fits.values())).items()}
    about = (
        study.analysis.provenance() | FIT.stamp() | {"fitting": vars(study.fitting), "signs": signs}
    )
    table.attrs["meetcuda"] = {name: value for name, value in about.items() if name != "recordings"}
    return table
