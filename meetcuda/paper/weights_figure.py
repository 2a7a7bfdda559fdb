"""Draws Figure 8."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy import stats

from meetcuda.figures.style import COLOURS, GREY, MARKERS, Figure, seeds_note, styled
from meetcuda.paper.adaptation import (
    COMPARED_TRIALS,
    LATENCY,
    ORDER,
    PROBABILITY,
    Geometry,
    distances,
)
from meetcuda.paper.block_panels import ByModel, bars, curves
from meetcuda.task.builtin import LATENCY_SWEEP

LEVELS = np.unique(PROBABILITY)
COLOUR_OF = dict(zip(LEVELS, (COLOURS[i] for i in (0, 4, 2, 1, 5)), strict=True))
MARKER_OF = dict(zip(np.unique(LATENCY), MARKERS, strict=False))


@styled
def draw(shapes: Mapping[str, list[Geometry]], rmse: ByModel, seed: int) -> Figure:
    figure = Figure(figsize=(19, 12))
    *rows, bottom = figure.subfigures(3, 1, squeeze=False).flat
    for row, letters, (rule, each) in zip(rows, ("ABCD", "EFGH"), shapes.items(), strict=True):
        row.suptitle(f"{rule} rule, seed {seed}", fontsize=13, fontweight="bold")
        _weight_panels(row.subplots(1, 5), letters, each[0])

    key, distance, error = bottom.subplots(1, 3, width_ratios=(1, 2, 2))
    _key(key)
    curves(
        distance, {rule: distances(each) for rule, each in shapes.items()}, "distance", sem=False
    )
    distance.set_title("I   Distance from the single block's end point", loc="left")
    distance.legend()
    bars(error, rmse)
    error.set_title("J   Error in the 60 blocks", loc="left")
    _stars(error, rmse)
    note = seeds_note(len(rmse["hebbian"]), intervals=False)
    figure.suptitle(f"Figure 8: the readout weights (I and J: {note})")
    return figure


def _look(condition: int, **more: Any) -> dict[str, Any]:
    return {
        "color": COLOUR_OF[PROBABILITY[condition]],
        "marker": MARKER_OF[LATENCY[condition]],
        "linestyle": "none",
        **more,
    }


def _weight_panels(panels: Sequence[Axes], letters: str, geometry: Geometry) -> None:
    by_probability, by_latency, single, multi, means = panels
    ends, names = geometry.ends, [f"PC{n + 1} ({geometry.explained[n]:.0%})" for n in range(2)]
    for latency in MARKER_OF:
        by_probability.plot(LEVELS, ends[latency == LATENCY, 0], color="#cccccc", linewidth=1)
    for level, colour in COLOUR_OF.items():
        by_latency.plot(list(MARKER_OF), ends[level == PROBABILITY, 1], color=colour, linewidth=1)
    for condition, end in enumerate(ends):
        look, path = _look(condition), geometry.single[condition]
        by_probability.plot(PROBABILITY[condition], end[0], **look)
        by_latency.plot(LATENCY[condition], end[1], **look)
        single.plot(*path.T, color=look["color"], linewidth=0.7, alpha=0.6)
        single.plot(*path[[24, 49, 74]].T, **look, markersize=3)
        single.plot(*end, **look, markersize=8)
        visits = geometry.multi[condition == ORDER]
        for visit in visits:
            multi.plot(*visit.T, color=look["color"], linewidth=0.5, alpha=0.5)
        multi.plot(*visits[:, -1].T, **look, markersize=5)
        mean = visits[:, -1].mean(axis=0)
        means.plot(*np.stack([mean, end]).T, color=look["color"], linewidth=0.7)
        means.plot(*mean, **look, markersize=7)
        for axes in (multi, means):
            axes.plot(*end, **look, markersize=9, alpha=0.25)

    by_probability.set(xlabel="p(A)", ylabel=names[0], xticks=LEVELS)
    by_latency.set(xlabel="latency of A (ms)", ylabel=names[1], xticks=list(MARKER_OF))
    by_probability.set_title(f"{letters[0]}   End points of single blocks", loc="left")
    titles = ("Single blocks", "60 blocks in a row", "Mean of three visits")
    for axes, letter, title in zip(panels[2:], letters[1:], titles, strict=True):
        axes.set(xlabel=names[0], ylabel=names[1])
        axes.set_title(f"{letter}   {title}", loc="left")


def _key(axes: Axes) -> None:
    entries = {f"p(A) = {level:.0%}": (colour, "o", 1.0) for level, colour in COLOUR_OF.items()}
    entries |= {f"ISI [{a}, {b}] ms": (GREY, MARKER_OF[a], 1.0) for a, b in LATENCY_SWEEP}
    entries["single block's end point"] = (GREY, "o", 0.25)
    handles = [Line2D([], [], color=c, marker=m, alpha=a, lw=0) for c, m, a in entries.values()]
    axes.legend(handles, entries, loc="center", title="A to H", fontsize=11)
    axes.set_axis_off()


def _stars(axes: Axes, rmse: ByModel) -> None:
    top = axes.get_ylim()[1]
    for place, trial in enumerate(COMPARED_TRIALS):
        blocks = (values[..., trial - 1].mean(axis=0) for values in rmse.values())
        p = stats.ttest_ind(*blocks, alternative="less").pvalue
        stars = "*" * sum(p < level for level in (0.05, 0.01, 0.001))
        axes.plot([place - 0.2, place + 0.2], [top, top], color="black", linewidth=1)
        axes.text(place, 1.01 * top, stars or "n.s.", ha="center", va="bottom")
    axes.set_ylim(0, 1.12 * top)
