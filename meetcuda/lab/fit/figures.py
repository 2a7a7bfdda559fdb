"""The figures of a fit's page."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from meetcuda.analysis.statistics import estimate
from meetcuda.figures.style import COLOURS, GREY, Figure, styled
from meetcuda.lab.fit.procedure import Outcome
from meetcuda.lab.fit.study import MODELS, PARAMETERS
from meetcuda.lab.fit.summary import model_recovery, per_person, rate_recovery

BINS = 8
_COLOUR = dict(zip(MODELS, COLOURS, strict=False))
_RESPONSES = {"rt": "log reaction time", "probability": "report", "choice": "choice"}


def _strip(axes: Axes, place: float, values: np.ndarray, **style: Any) -> None:
    offsets = np.linspace(-0.15, 0.15, len(values) + 2)[1:-1]
    axes.scatter(place + offsets, values, s=16, **style)


@styled
def comparison(table: pd.DataFrame) -> Figure:
    measures = per_person(table)
    figure = Figure(figsize=(max(7, 5.5 * len(measures)), 4))
    for axes, (measure, values) in zip(
        figure.subplots(1, len(measures), squeeze=False)[0], measures.items(), strict=True
    ):
        for place, model in enumerate(MODELS[:-1]):
            mean, _, high = estimate(values[model])
            _strip(axes, place, values[model], color=_COLOUR[model], alpha=0.5, linewidth=0)
            axes.errorbar(place + 0.28, mean, high - mean, fmt="o", color="black")
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_xticks(range(len(MODELS) - 1), MODELS[:-1])
        axes.set_ylabel(f"{measure}\nover the covariates alone")
    return figure


@styled
def rates(outcome: Outcome, table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 3.8))
    axes = figure.subplots()
    labels: list[str] = []
    for model, names in PARAMETERS.items():
        rows = table[table.model == model][: 1 if outcome.study.fitting.group else None]
        for name, tried in zip(names, outcome.study.axes(model), strict=True):
            if len(tried) > 1:
                faces = ["white" if name in flags else _COLOUR[model] for flags in rows["flags"]]
                axes.bar(len(labels), tried[-1] - tried[0], 0.6, tried[0], color="#eeeeee")
                _strip(
                    axes,
                    len(labels),
                    rows[name].to_numpy(),
                    facecolors=faces,
                    edgecolors=_COLOUR[model],
                    zorder=2,
                )
                labels.append(f"{model}\n{name}")
    axes.use_sticky_edges = False
    axes.set(yscale="log", ylabel="fitted value")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xticks(range(len(labels)), labels)
    return figure


@styled
def behaviour(outcome: Outcome) -> Figure:
    figure = Figure(figsize=(11, 3.4))
    panels = figure.subplots(1, len(MODELS) - 1, sharex=True, sharey=True)
    for axes, model in zip(panels, MODELS, strict=False):
        binned = []
        for models in outcome.fits.values():
            # For reaction times, the covariates' share is taken out of both.
            base = models["covariates"].predicted * (outcome.study.fitting.kind == "rt")
            pairs = np.column_stack([models[model].predicted - base, models[model].response - base])
            binned.append(
                [part.mean(axis=0) for part in np.array_split(pairs[pairs[:, 0].argsort()], BINS)]
            )
        predicted, observed = np.transpose(binned)
        means, _, highs = np.transpose([estimate(people) for people in observed])
        axes.axline((means.mean(), means.mean()), slope=1, color=GREY, linewidth=0.8)
        axes.errorbar(predicted.mean(axis=1), means, highs - means, fmt="o", color=_COLOUR[model])
        axes.set(title=model, xlabel="held-out prediction")
    kind = outcome.study.fitting.kind or ""
    panels[0].set_ylabel(_RESPONSES[kind] + "\nbeyond the covariates" * (kind == "rt"))
    return figure


@styled
def recovery(table: pd.DataFrame) -> Figure:
    correlations, shares = rate_recovery(table), model_recovery(table)
    figure = Figure(figsize=(4.5 + 3.7 * len(correlations), 3.9))
    *panels, matrix = figure.subplots(1, len(correlations) + 1, squeeze=False)[0]
    own = table[(table.true_model == "reservoir") & (table.model == "reservoir")]
    for axes, (name, correlation) in zip(panels, correlations.items(), strict=True):
        span = own[f"true_{name}"].agg(["min", "max"])
        axes.loglog(span, span, color=GREY, linewidth=0.8)
        axes.loglog(own[f"true_{name}"], own[name], "o", color=COLOURS[0], markersize=4)
        axes.set(
            title=f"rank correlation {correlation:.2f}", xlabel=f"true {name}", ylabel="fitted"
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    matrix.imshow(shares, "Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares.to_numpy()):
        matrix.text(
            column,
            row,
            f"{share:.0%}",
            ha="center",
            va="center",
            color="white" if share > 0.5 else "black",
            fontsize=9,
        )
    matrix.set_xticks(range(len(MODELS)), MODELS, rotation=35, ha="right")
    matrix.set_yticks(range(len(MODELS)), MODELS)
    matrix.set(xlabel="best-fitting model", ylabel="true model")
    return figure
