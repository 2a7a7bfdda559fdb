"""The whole procedure: run the grid, score every model, and simulate participants."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from meetcuda.arguments import real_number, whole_number
from meetcuda.errors import InputError, option, warn
from meetcuda.lab.fit.candidates import BASELINE, BUILT_IN
from meetcuda.lab.fit.comparison import Fitted, fitted, scorer_of, why_unfittable
from meetcuda.lab.fit.learner import Learner
from meetcuda.lab.fit.reservoir import ReservoirLearner
from meetcuda.lab.fit.simulated import USUAL_R2, Simulated, recovered, simulate_people
from meetcuda.lab.fit.store import Machine, get_readouts
from meetcuda.lab.fit.study import MISSING, OUT_OF_RANGE, RATES, Person, Study
from meetcuda.lab.regressors.columns import own_name
from meetcuda.lab.regressors.readouts import Request
from meetcuda.simulation.threads import as_finished, thread_count
from meetcuda.storage.folders import claim
from meetcuda.storage.formats import FIT

MAX_SIMULATED = 10_000
Item = TypeVar("Item")
Result = TypeVar("Result")
Fits = dict[Person, dict[str, Fitted]]


class Outcome(NamedTuple):
    """All that a fit found."""

    study: Study
    models: list[Learner]
    fits: Fits
    table: pd.DataFrame | None
    """A row for each person and model; None if there were only simulated people."""
    left_out: dict[str, str]
    """Why each person who was not fitted could not be."""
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
        raise InputError(f"name the response with {option('response')}; only recover needs none")
    fits_real, threads = bool(fitting.response) or not fitting.kind, thread_count(machine.threads)
    people, left_out = _fittable(study, fits_real)
    simulated = simulate_people(study, models, people, recover)
    # Our own threads take a person each, so NumPy's would only get in their way.
    stack.enter_context(threadpool_limits(1, "blas"))
    # A user's model may keep state in itself.
    threads = threads if all(model.name in BUILT_IN for model in models) else 1
    real, stop = people if fits_real else [], Event()
    reservoirs = [model for model in models if isinstance(model, ReservoirLearner)]
    rivals = [model for model in models if model not in reservoirs]
    # The rivals are mostly Python and the reservoir mostly kernel, so they share the cores well.
    with ThreadPoolExecutor(1) as beside:
        try:
            early = beside.submit(_fit, study, real, rivals, 1, stop) if threads > 1 else None
            for reservoir in reservoirs:
                requests = _requests(reservoir, real or people[:recover], simulated)
                reservoir.readouts.update(get_readouts(requests, folder, machine, stack))
            if folder and not reservoirs:
                stack.enter_context(claim(folder, FIT, {}))
            each = _fit(study, real, reservoirs, threads, stop)
            each |= early.result() if early else _fit(study, real, rivals, 1, stop)
        finally:
            stop.set()
    fits = {one: {m.name: each[m.name][n] for m in models} for n, one in enumerate(real)}
    table = _table(study, models, fits) if fits else None
    if r2 is None and fits:
        r2 = float(np.clip(np.median([one.share for one in each[models[0].name]]), 0.01, 0.99))
    share = USUAL_R2.get(fitting.kind or "", 0) if r2 is None else r2
    each_rows = _for_each(simulated, lambda one: recovered(study, one, models, share), threads)
    recovery = None
    if rows := list(chain.from_iterable(each_rows)):
        recovery = _frame(rows, models).filter(regex="^(?!slope_)")
        recovery = recovery.sort_values("simulated", kind="stable", ignore_index=True)
        recovery.attrs["r2"] = share
    return Outcome(study, models, fits, table, left_out, recovery)


def _requests(own: ReservoirLearner, real: list[Person], others: list[Simulated]) -> list[Request]:
    wanted = [(own, person) for person in real]
    wanted += [(s.model, s.person) for s in others if isinstance(s.model, ReservoirLearner)]
    each = (model.requests(group) for model, person in wanted for group in person.groups)
    return list(dict.fromkeys(chain.from_iterable(each)))


def _for_each(items: Sequence[Item], work: Callable[[Item], Result], threads: int) -> list[Result]:
    if threads == 1:
        return [work(item) for item in items]
    pool, stop, places = ThreadPoolExecutor(threads), Event(), range(len(items))
    with as_finished(pool, lambda n: (n, work(items[n])), places, 2 * threads, stop) as results:
        found = dict(results)
    return [found[place] for place in places]


def _fittable(study: Study, real: bool) -> tuple[list[Person], dict[str, str]]:
    people, left_out = [], {}
    for person in study.people:
        response = person.response if real else np.arange(len(person.response))
        if reason := why_unfittable(study, person, response):
            counts = (f"{count} {why}" for why, count in person.unscored.items() if count)
            left_out[person.name] = ", with ".join(filter(None, [reason, ", ".join(counts)]))
        else:
            people.append(person)
    if not people:
        raise InputError("{}: {}".format(*next(iter(left_out.items()))))
    for name, reason in left_out.items():
        warn(f"{name} was left out: {reason}")
    return people, study.table.about.left_out | left_out


def _fit(
    study: Study, people: list[Person], models: Sequence[Learner], threads: int, stop: Event
) -> dict[str, list[Fitted]]:
    """Each model's fit to each person."""

    def fit_together(team: Sequence[Person]) -> list[list[Fitted]]:
        scorers, found = {one: scorer_of(study, one, one.response) for one in team}, []
        for model in models:
            if stop.is_set():
                raise CancelledError
            found.append(fitted(study, model, scorers))
        return found

    teams = [people] if study.fitting.group and people else [[person] for person in people]
    each = _for_each(teams if models else [], fit_together, threads)
    return {m.name: [one for team in each for one in team[n]] for n, m in enumerate(models)}


def _parameters(models: Sequence[Learner]) -> list[str]:
    return [*RATES, "forgetting", *(name for model in models for name in model.parameters)]


def _frame(rows: list[dict[str, Any]], models: Sequence[Learner]) -> pd.DataFrame:
    """Every parameter has a column after `model`. The flags and the slopes come last."""
    frame = pd.DataFrame(rows)
    first = [*frame.columns[: frame.columns.get_loc("model") + 1], *_parameters(models)]
    rest = sorted(frame, key=lambda name: name.startswith(("slope_", "flags")))
    return frame.reindex(columns=list(dict.fromkeys([*first, *rest])))


def _table(study: Study, models: list[Learner], fits: Fits) -> pd.DataFrame:
    rows = []
    for person, own in fits.items():
        base, who = own[BASELINE].row, {}
        counts = {"trials": len(person.response), "missing": person.unscored[MISSING]}
        counts["out_of_range"] = person.unscored[OUT_OF_RANGE]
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
