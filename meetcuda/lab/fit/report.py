"""Writes a fit's folder: its tables, the regressors at the fitted rates, and one page."""

import io
import json
from pathlib import Path

import pandas as pd

from meetcuda.figures.pages import write_page
from meetcuda.figures.style import STYLE, Figure
from meetcuda.lab.fit import figures, summary
from meetcuda.lab.fit.procedure import Outcome
from meetcuda.lab.fit.reservoir import Machine
from meetcuda.lab.fit.study import MODELS, RATES
from meetcuda.lab.outputs import save_regressors
from meetcuda.storage.files import write_bytes
from meetcuda.storage.tables import write_table


def write_fit(outcome: Outcome, folder: Path, machine: Machine) -> None:
    study, table, recovery = outcome.study, outcome.table, outcome.recovery
    pictures: dict[str, Figure] = {}
    for name, rows in (("fits", table), ("recovery", recovery)):
        if rows is not None:
            write_table(
                folder / f"{name}.tsv", list(rows.columns), rows.itertuples(index=False), "n/a"
            )
            write_bytes(folder / f"{name}.json", json.dumps(rows.attrs, indent=2).encode())
    if table is not None:
        save_regressors(_regressors(outcome, machine), folder / "regressors.tsv", overwrite=True)
        pictures = {"comparison": figures.comparison(table), "rates": figures.rates(outcome, table)}
        pictures |= {"behaviour": figures.behaviour(outcome)} if study.fitting.kind else {}
    pictures |= {} if recovery is None else {"recovery": figures.recovery(recovery)}
    write_page(
        folder / "report.html",
        "lab/fit/report.html.jinja",
        outcome=outcome,
        fitting=study.fitting,
        experiment=study.experiment,
        analysis=study.analysis,
        predictors={model: study.predictors(model) for model in MODELS},
        means={} if table is None else summary.model_means(table),
        verdicts=[] if table is None else summary.verdicts(table),
        pictures={name: _png(figure) for name, figure in pictures.items()},
    )


def _regressors(outcome: Outcome, machine: Machine) -> pd.DataFrame:
    each = outcome.parameters_by_group()
    table, _ = outcome.study.analysis.run(
        machine.backend if machine.scheduler is None else "auto", machine.threads, each_group=each
    )
    lengths = [schedule.trials for schedule in outcome.study.experiment.schedules]
    for name in RATES:
        table[name] = pd.Series([getattr(p, name) for p in each]).repeat(lengths).to_numpy()
        table.attrs[name] = {"Description": "The rate at which this row was made."}
        del table.attrs["meetcuda"]["parameters"][name]
    return table


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=STYLE["savefig.dpi"])
    return picture.getvalue()
