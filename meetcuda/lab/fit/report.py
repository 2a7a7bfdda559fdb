"""Writes a fit's folder: its tables, the regressors at the fitted rates, and one page."""

import io
from pathlib import Path

import pandas as pd

from meetcuda.figures.pages import write_page
from meetcuda.figures.style import STYLE, Figure
from meetcuda.lab.fit import figures, summary
from meetcuda.lab.fit.procedure import Outcome
from meetcuda.lab.fit.store import Machine
from meetcuda.lab.fit.study import RATES
from meetcuda.lab.regressors.outputs import save_regressors
from meetcuda.storage.files import write_json
from meetcuda.storage.tables import write_frame

_TABLES = ("fits", "recovery", "regressors")


def write_fit(outcome: Outcome, folder: Path, machine: Machine) -> None:
    study, table, recovery = outcome.study, outcome.table, outcome.recovery
    has_reservoir = any(model.name == "reservoir" for model in outcome.models)
    regressors = _regressors(outcome, machine) if outcome.fits and has_reservoir else None
    pictures = {name: _png(figure) for name, figure in figures.all_of(outcome).items()}
    # Whatever happens from here on, no file of an earlier fit stands beside one of this.
    for name in ("report.html", *(f"{n}.{kind}" for n in _TABLES for kind in ("tsv", "json"))):
        (folder / name).unlink(missing_ok=True)
    for name, rows in (("fits", table), ("recovery", recovery)):
        if rows is not None:
            write_frame(folder / f"{name}.tsv", rows)
            write_json(folder / f"{name}.json", rows.attrs)
    if regressors is not None:
        save_regressors(regressors, folder / "regressors.tsv")
    write_page(
        folder / "report.html",
        "lab/fit/report.html.jinja",
        outcome=outcome,
        fitting=study.fitting,
        experiment=study.experiment,
        summary=summary,
        pictures=pictures,
        has_reservoir=has_reservoir,
    )


def _regressors(outcome: Outcome, machine: Machine) -> pd.DataFrame:
    """At each person's fitted rates. A rate that was not fitted is the preset's."""
    study = outcome.study
    each = [study.p] * len(study.table.groups)
    for person, models in outcome.fits.items():
        rates = {name: rate for name, rate in models["reservoir"].row.items() if name in RATES}
        for group in person.groups:
            each[group] = study.p.model_copy(update=rates)
    backend = machine.backend if machine.scheduler is None else "auto"
    table, _ = study.experiment.run(backend, machine.threads, each_group=each)
    lengths = [schedule.trials for schedule in study.experiment.schedules]
    for name in RATES:
        table[name] = pd.Series([getattr(p, name) for p in each]).repeat(lengths).to_numpy()
        table.attrs[name] = {"Description": "The rate at which this row was made."}
        del table.attrs["meetcuda"]["parameters"][name]
    return table


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=STYLE["savefig.dpi"])
    return picture.getvalue()
