"""The whole procedure: run the grid, score every model, and simulate participants."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from meetcuda.arguments import real_number, whole_number
from meetcuda.errors import InputError, option, warn
from meetcuda.lab.fit.comparison import Fitted, Scored, fitted, why_unfittable
from meetcuda.lab.fit.learner import Learner
from meetcuda.lab.fit.models import BASELINE, BUILT_IN, candidates, grid_of
from meetcuda.lab.fit.reservoir import ReservoirLearner
from meetcuda.lab.fit.scoring import Scorer
from meetcuda.lab.fit.simulated import USUAL_R2, Simulated, recovered, simulate_people
from meetcuda.lab.fit.store import Machine, get_readouts
from meetcuda.lab.fit.study import RATES, Person, Study
from meetcuda.lab.regressors.columns import own_name
from meetcuda.lab.regressors.readouts import Request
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
    models: list[Learner]
    table: pd.DataFrame | None
    fits: dict[Person, dict[str, Fitted]]
    left_out: dict[str, str]
    recovery: pd.DataFrame | None


def carry_out(
    study: Study,
    models: list[Learner],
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
        raise InputError(f"say what kind of response to simulate, with {option('kind')}")
    if fitting.kind and not (fitting.response or recover):
        raise InputError(
            f"name the response with {option('response')}, or simulate some with recover"
        )
    fits_real, threads = bool(fitting.response) or not fitting.kind, thread_count(machine.threads)
    people, left_out = _fittable(study, fits_real)
    simulated = simulate_people(study, models, people, recover)
    designs = list(dict.fromkeys(one.person for one in simulated))
    # Our own threads take a person each, so NumPy's would only get in their way.
    stack.enter_context(threadpool_limits(1, "blas"))
    # A user's model may keep state in itself.
    threads = threads if all(model.name in BUILT_IN for model in models) else 1
    real, stop = people if fits_real else [], threading.Event()
    reservoirs = [model for model in models if isinstance(model, ReservoirLearner)]
    rivals = [model for model in models if model not in reservoirs]
    # The rivals are mostly Python and the reservoir mostly kernel, so they share the cores well.
    with ThreadPoolExecutor(1) as beside:
        try:
            early = beside.submit(_fit, study, real, rivals, 1, stop) if threads > 1 else None
            for reservoir in reservoirs:
                requests = _requests(reservoir, real or designs, simulated)
                reservoir.readouts.update(get_readouts(requests, folder, machine, stack))
            if folder and not reservoirs:
                stack.enter_context(claim(folder, FIT, {}))
            each = _fit(study, real, reservoirs, threads, stop)
            each |= early.result() if early else _fit(study, real, rivals, 1, stop)
        finally:
            stop.set()
    fits = {one: {m.name: each[m.name][n] for m in models} for n, one in enumerate(real)}
    table = _table(study, models, fits) if fits else None
    if r2 is None and table is not None and table.cv_r2.notna().any():
        r2 = float(np.clip(table.cv_r2_gain[table.model == models[0].name].mean(), 0.01, 0.99))
    share = USUAL_R2.get(fitting.kind or "", 0) if r2 is None else r2

    def recover_on(person: Person) -> list[dict[str, Any]]:
        each = [(m, candidates(study, person, m, grid_of(m, fitting.grid))) for m in models]
        own = (one for one in simulated if one.person is person)
        return [row for one in own for row in recovered(study, one, each, share)]

    rows = [row for own in _for_each(designs, recover_on, threads).values() for row in own]
    recovery = None
    if rows:
        recovery = _frame(rows, models).filter(regex="^(?!slope_)")
        recovery = recovery.sort_values("simulated", kind="stable", ignore_index=True)
        recovery.attrs["r2"] = share
    return Outcome(study, models, table, fits, left_out, recovery)


def _requests(
    reservoir: ReservoirLearner, people: Sequence[Person], simulated: Sequence[Simulated]
) -> list[Request]:
    grid = grid_of(reservoir, reservoir.study.fitting.grid)
    wanted = [(reservoir, person, grid) for person in people]
    wanted += [one[1:4] for one in simulated if isinstance(one.model, ReservoirLearner)]
    each = (model.requests(n, at) for model, person, at in wanted for n in person.groups)
    return list(dict.fromkeys(chain.from_iterable(each)))


def _for_each(
    people: Sequence[Person], work: Callable[[Person], Result], threads: int
) -> dict[Person, Result]:
    if threads == 1:
        return {person: work(person) for person in people}
    pool, stop = ThreadPoolExecutor(threads), threading.Event()
    with as_finished(pool, lambda one: (one, work(one)), people, 2 * threads, stop) as results:
        found = dict(results)
    return {person: found[person] for person in people}


def _fittable(study: Study, real: bool) -> tuple[list[Person], dict[str, str]]:
    people, left_out = [], {}
    for person in study.people:
        response = person.response if real else np.arange(len(person.response))
        if reason := why_unfittable(study, response, person.baseline.shape[1]):
            counts = (
                f"{person.missing} responses are missing and {person.out_of_range} out of range"
            )
            left_out[person.name] = f"{reason}; {counts}"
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
        scorer = Scorer(person.response, person.baseline, fitting.kind, fitting.folds)
        each = [
            Scored.of(scorer, candidates(study, person, m, grid_of(m, fitting.grid)))
            for m in models
        ]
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


def _parameters(models: Sequence[Learner]) -> list[str]:
    return [*RATES, "forgetting", *(name for model in models for name in model.parameters)]


def _frame(rows: list[dict[str, Any]], models: Sequence[Learner]) -> pd.DataFrame:
    """Every parameter has a column after `model`. The flags and the slopes come last."""
    frame = pd.DataFrame(rows)
    first = [*frame.columns[: frame.columns.get_loc("model") + 1], *_parameters(models)]
    rest = sorted(frame, key=lambda name: name.startswith(("slope_", "flags")))
    return frame.reindex(columns=list(dict.fromkeys([*first, *rest])))


def _table(
    study: Study, models: list[Learner], fits: dict[Person, dict[str, Fitted]]
) -> pd.DataFrame:
    rows = []
    for person, own in fits.items():
        base, who = own[BASELINE].row, {}
        counts = {"trials": len(person.response), "missing": person.missing}
        counts["out_of_range"] = person.out_of_range
        for given, column in study.key.items():
            name = own_name(given, study.table.about.events)
            taken = name in (*base, *counts, *_parameters(models))
            who[f"source_{name}" if taken else name] = study.table[column][person.rows[0]]
        for row in (one.row for one in own.values()):
            gains = {f"{n}_gain": row[n] - base[n] for n in ("cv_log_likelihood", "cv_r2")}
            rows.append(who | row | gains | counts)
    table, about = _frame(rows, models), study.experiment.provenance() | FIT.stamp()
    del about["recordings"]
    signs = {name: one.signs for name, one in own.items()}
    table.attrs["meetcuda"] = about | {"fitting": vars(study.fitting), "signs": signs}
    return table
