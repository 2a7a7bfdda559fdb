"""A sweep's summary: the end-of-block error against each thing that was varied."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from meetcuda.analysis.statistics import estimate
from meetcuda.errors import InputError
from meetcuda.figures.style import COLOURS, MARKERS, Figure, plain, styled


@styled
def plot_sweep(sweep: xr.Dataset) -> Figure:
    """Draw a sweep's end-of-block error against each thing that it varied.

    Args:
        sweep: From `sweep` or `open_sweep`.

    Returns:
        A matplotlib Figure with a panel for each swept parameter, averaged over the others, and a
        line for each rule.

    Examples:
        >>> grid = {"schedules": "fig4a", "seeds": "0-1", "grid": {"n_neurons": [50, 100]}}
        >>> summary = meetcuda.sweep(grid, "sizes")
        >>> meetcuda.plot_sweep(summary).savefig("sizes.png")
    """
    if not {"end_rmse", "status", "rule", "schedule", "seed"} <= set(
        getattr(sweep, "variables", ())
    ):
        raise InputError("this is not a sweep with end_rmse and status by rule, schedule and seed")
    error = sweep.end_rmse
    error = error.expand_dims([d for d in ("rule", "schedule", "seed") if d not in error.dims])
    if "setting" in error.dims:
        names = dict.fromkeys(error.parameter.values)
        panels = {
            name: error.isel(setting=error.parameter.values == name)
            .swap_dims(setting="value")
            .rename(value=name)
            for name in names
        }
    else:
        panels = {name: error for name in error.dims if name not in ("rule", "schedule", "seed")}
    if not panels or error.sizes["schedule"] > 1:
        panels["schedule"] = error

    columns = min(4, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(7.5, 0.6 + 3.3 * columns), 1.2 + 2.6 * rows))
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes, (name, values) in zip(grid.flat, panels.items(), strict=False):
        _panel(axes, str(name), values)
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    for axes in grid[:, 0]:
        axes.set(ylabel="end-of-block RMSE")
    grid[0, 0].set_ylim(bottom=0)
    rules = error.rule.values.tolist()
    handles = [
        Line2D([], [], color=COLOURS[i % 8], marker=MARKERS[i % 8]) for i in range(len(rules))
    ]
    figure.legend(handles, rules, loc="outside lower center", ncols=5)
    counts = zip(*np.unique(sweep.status.values, return_counts=True), strict=True)
    figure.suptitle(
        f"Runs: {', '.join(f'{count:,} {status}' for status, count in counts)}. "
        "Bars are 95% intervals across seeds.",
        fontsize=12,
    )
    return figure


def _panel(axes: Axes, name: str, error: xr.DataArray) -> None:
    """Runs that diverged or are missing are left out of the means."""
    labels = [f"{v:g}" if isinstance(v, float) else plain(v) for v in error[name].values.tolist()]
    for index in range(error.sizes["rule"]):
        runs = error.isel(rule=index).transpose(name, "seed", ...).values
        points = np.array([_across_seeds(values.reshape(len(values), -1)) for values in runs])
        axes.errorbar(
            np.arange(len(labels)) + 0.04 * index,
            points[:, 0],
            points[:, 2] - points[:, 0],
            color=COLOURS[index % 8],
            marker=MARKERS[index % 8],
            markersize=4,
            linestyle="none" if name == "schedule" else "-",
        )
    axes.set_xticks(range(len(labels)), labels, rotation=45 if len(labels) > 6 else 0)
    axes.set(xlabel=name, xlim=(-0.4, len(labels) - 0.6))


def _across_seeds(runs: np.ndarray) -> tuple[float, float, float]:
    per_seed = [row[np.isfinite(row)].mean() for row in runs if np.isfinite(row).any()]
    return estimate(per_seed) if per_seed else (math.nan, math.nan, math.nan)
