"""The figures of a fit's page."""

import math
import re
from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullFormatter

from meetcuda.analysis.statistics import estimate
from meetcuda.figures.style import COLOURS, GREY, Figure, plain, styled
from meetcuda.lab.fit.baseline import latency_levels
from meetcuda.lab.fit.candidates import BASELINE
from meetcuda.lab.fit.procedure import Outcome
from meetcuda.lab.fit.search import grid_of
from meetcuda.lab.fit.summary import model_recovery, per_person, rate_recovery

BINS = 8
MAX_COLUMNS = 4
LATENCY_BINS, MAX_LATENCY_LEVELS = 3, 5
_RESPONSES = {"rt": "log reaction time", "probability": "report", "choice": "choice"}


def all_of(outcome: Outcome) -> dict[str, Figure]:
    study, figures = outcome.study, {}
    if (table := outcome.table) is not None:
        figures["comparison"] = comparison(table)
        if study.timed_response and study.latencies_vary:
            figures["latencies"] = by_latency(outcome)
        if any(model.parameters for model in outcome.models):
            figures["rates"] = rates(outcome, table)
        if study.fitting.kind and not study.observed.options:
            figures["behaviour"] = behaviour(outcome)
    return figures | ({} if outcome.recovery is None else {"recovery": recovery(outcome.recovery)})


def _colours(models: Iterable[str]) -> dict[str, str]:
    """For all but the baseline."""
    return dict(zip((name for name in models if name != BASELINE), cycle(COLOURS), strict=False))


def _panels(count: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / MAX_COLUMNS)
    figure = Figure(figsize=(11, height * rows))
    panels = figure.subplots(rows, math.ceil(count / rows), squeeze=False, **shared).ravel()
    for spare in panels[count:]:
        spare.remove()
    for axes in panels[:count]:
        axes.tick_params(labelbottom=True)
    return figure, list(panels[:count])


def _strip(axes: Axes, place: float, values: np.ndarray, **style: Any) -> None:
    offsets = np.linspace(-0.15, 0.15, len(values) + 2)[1:-1]
    axes.scatter(place + offsets, values, s=16, **style)


def _plain_ticks(axis: Axis, multiples: tuple[int, ...]) -> None:
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


@styled
def comparison(table: pd.DataFrame) -> Figure:
    measures, colours = per_person(table), _colours(table.model.unique())
    figure, panels = _panels(len(measures), 4)
    for axes, (measure, values) in zip(panels, measures.items(), strict=True):
        for place, model in enumerate(colours):
            mean, _, high = estimate(values[model])
            _strip(axes, place, values[model], color=colours[model], alpha=0.5, linewidth=0)
            axes.errorbar([place + 0.28], [mean], [high - mean], fmt="o", color="black")
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_xticks(range(len(colours)), map(plain, colours), rotation=20)
        axes.set_ylabel(f"{measure}\nover the baseline")
    return figure


@styled
def by_latency(outcome: Outcome) -> Figure:
    """Each person's mean is taken out, and that of all people put back."""
    experiment, parts = outcome.study.experiment, []
    previous = np.roll(experiment.latencies, 1)
    previous[experiment.table.starts("group", "session", "run")] = np.nan
    for number, (person, models) in enumerate(outcome.fits.items()):
        rows, response = person.rows[person.used], models[BASELINE].response
        logs = [response, *(one.predicted for one in models.values())]
        columns = {n: values - values.mean() for n, values in enumerate(logs)}
        facts = {"person": number, "now": experiment.latencies[rows], "before": previous[rows]}
        parts.append(pd.DataFrame(columns | facts | {"mean": response.mean()}))
    trials = pd.concat(parts, ignore_index=True)
    now, before = _binned(trials.now, LATENCY_BINS + 2), _binned(trials.before, LATENCY_BINS)
    means = trials.assign(now=now, before=before).groupby(["before", "now", "person"]).mean()
    titles = ["the people", *("the baseline" if n == BASELINE else plain(n) for n in models)]
    figure, panels = _panels(len(titles), 3.2, sharex=True, sharey=True)
    for column, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        for colour, (before, own) in zip(COLOURS, means[column].groupby("before"), strict=False):
            points = {now: estimate(people) for now, people in own.groupby("now")}
            middle, low, high = np.exp(np.transpose(list(points.values())) + trials["mean"].mean())
            errors = np.nan_to_num([middle - low, high - middle]) if column == 0 else None
            axes.errorbar([*points], middle, errors, fmt="o-", color=colour, label=f"{before:.4g}")
        axes.set(title=title, xlabel=f"latency ({experiment.unit})")
    figure.supylabel("reaction time", fontsize=11)
    lines, title = panels[0].get_legend_handles_labels(), f"previous latency ({experiment.unit})"
    figure.legend(*lines, title=title, loc="outside lower center", ncols=MAX_LATENCY_LEVELS)
    return figure


def _binned(latencies: pd.Series, bins: int) -> pd.Series:
    """The median of each one's level or bin."""
    if (known := latencies.dropna()).empty:
        return latencies.fillna(0)
    levels = latency_levels(known.to_numpy())
    if levels is None or levels.max() >= MAX_LATENCY_LEVELS:
        levels = pd.qcut(known, bins, labels=False, duplicates="drop")
    return known.groupby(levels).transform("median").reindex(latencies.index)


@styled
def rates(outcome: Outcome, table: pd.DataFrame) -> Figure:
    study, colours = outcome.study, _colours(table.model.unique())
    size = study.fitting.grid
    fitted = [(m.name, *axis) for m in outcome.models for axis in grid_of(m, size).items()]
    figure = Figure(figsize=(11, 3.4))
    panels = figure.subplots(1, len(fitted), squeeze=False)[0]
    for axes, (model, name, tried) in zip(panels, fitted, strict=True):
        rows = table[table.model == model][: 1 if study.fitting.group else None]
        flagged = rows["flags"].str.contains(f"(?:^|; ){re.escape(name)} ")
        style = {"facecolors": np.where(flagged, "white", colours[model]), "zorder": 2}
        axes.axhspan(tried[0], tried[-1], color="#eeeeee")
        _strip(axes, 0, rows[name].to_numpy(), edgecolors=colours[model], **style)
        axes.set(yscale="log" if tried[0] > 0 else "linear", xticks=[], xlim=(-0.3, 0.3))
        axes.set_xlabel(f"{plain(model)}\n{plain(name)}", fontsize=10)
        if tried[0] > 0:
            _plain_ticks(axes.yaxis, (1, 2, 5) if tried[-1] < 30 * tried[0] else (1,))
    figure.supylabel("fitted value", fontsize=11)
    return figure


@styled
def behaviour(outcome: Outcome) -> Figure:
    colours = _colours(model.name for model in outcome.models)
    figure, panels = _panels(len(colours), 3.2, sharex=True, sharey=True)
    for axes, model in zip(panels, colours, strict=True):
        binned = []
        for models in outcome.fits.values():
            base = models[BASELINE].predicted
            pairs = np.column_stack([models[model].predicted - base, models[model].response - base])
            bins = np.array_split(pairs[pairs[:, 0].argsort()], BINS)
            binned.append([part.mean(axis=0) for part in bins])
        predicted, observed = np.transpose(binned)
        means, _, highs = np.transpose([estimate(people) for people in observed])
        axes.axline((means.mean(), means.mean()), slope=1, color=GREY, linewidth=0.8)
        axes.errorbar(predicted.mean(axis=1), means, highs - means, fmt="o", color=colours[model])
        axes.set(title=plain(model), xlabel="held-out prediction")
    response = _RESPONSES[outcome.study.fitting.kind or ""]
    figure.supylabel(f"{response}\nbeyond the baseline", fontsize=11, ma="center")
    return figure


@styled
def recovery(table: pd.DataFrame) -> Figure:
    correlations, shares = rate_recovery(table), model_recovery(table)
    figure, (*panels, matrix) = _panels(len(correlations) + 1, 3.6)
    for axes, ((model, name), correlation) in zip(panels, correlations.items(), strict=True):
        own = table[(table.true_model == model) & (table.model == model)]
        span = own[f"true_{name}"].agg(["min", "max"])
        axes.plot(span, span, color=GREY, linewidth=0.8)
        axes.plot(own[f"true_{name}"], own[name], "o", color=COLOURS[0], markersize=4)
        title = f"{plain(model)}: ρ = {correlation:.2f}"
        axes.set(title=title, xlabel=f"true {plain(name)}", ylabel="fitted")
        if own[name].min() > 0 and span.min() > 0:
            axes.set(xscale="log", yscale="log")
            for axis in (axes.xaxis, axes.yaxis):
                _plain_ticks(axis, (1, 3) if span.max() < 100 * span.min() else (1,))
    matrix.imshow(shares, "Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares.to_numpy()):
        style = {"color": "white" if share > 0.5 else "black", "fontsize": 8}
        matrix.text(column, row, f"{100 * share:.0f}", style, ha="center", va="center")
    matrix.set_xticks(range(len(shares)), map(plain, shares.index), rotation=35, ha="right")
    matrix.set_yticks(range(len(shares)), map(plain, shares.index))
    matrix.set(xlabel="best-fitting model (%)", ylabel="true model")
    return figure
