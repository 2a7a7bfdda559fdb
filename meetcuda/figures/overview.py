"""A run at a glance: schedule, what, when, the fused prediction, and the error."""

import math
from collections.abc import Mapping
from itertools import product
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import FixedLocator

from meetcuda.analysis.cues import select_cue
from meetcuda.analysis.selections import (
    block_places,
    check_evenly_spaced,
    check_follows_schedule,
    check_is_result,
    with_usual_layout,
)
from meetcuda.analysis.summaries import BASELINE_TRIALS, with_seed_dimension
from meetcuda.errors import InputError
from meetcuda.figures.style import (
    COLOURS,
    GREY,
    MARKED,
    MAX_CHANGES,
    Figure,
    plain,
    seed_band,
    seeds_note,
    styled,
)
from meetcuda.model.rules import as_rule
from meetcuda.storage.schema import stored_parameters, stored_schedule
from meetcuda.task.blocks import Block
from meetcuda.task.interventions import window_in_trial

MAX_COLUMNS = 1500
MAX_CUE_COLUMNS = 6
# More latencies than this to an event are drawn as the trials' own dots, not as boxes.
MAX_WINDOWS = 6
MAX_LABELLED_BLOCKS = 8
CHARACTERS_AN_INCH = 13
BASELINE_COLOUR = COLOURS[5]


def plot(result: xr.Dataset) -> Figure:
    """Draw a result, averaged over its seeds. Several cues get a column each.

    Args:
        result: From `meetcuda.run`, whole or a selection of it. Of more than six cues the first
            six are drawn; `select_cue` picks any other.

    Returns:
        A matplotlib Figure: the schedule, both readouts, the prediction and the error.

    Examples:
        >>> meetcuda.plot(meetcuda.run("fig4a")).savefig("fig4a.png")
    """
    check_is_result(result)
    facts = result.attrs
    title = f"{facts['schedule']}: {facts['rule']} rule, {facts['preset']} preset"
    if "cue" not in result.variables:
        return plot_side_by_side({"": _drawable(result)}, title, column_width=9.5)
    cues = [cue for cue in stored_schedule(result).cues if cue in result.cue.values]
    columns = {f"cue {cue}": _drawable(select_cue(result, cue)) for cue in cues[:MAX_CUE_COLUMNS]}
    note = f", {len(columns)} of {len(cues)} cues" if len(cues) > len(columns) else ""
    return plot_side_by_side(columns, title + note, max(3.0, 11 / len(columns)))


def _drawable(result: xr.Dataset) -> xr.Dataset:
    if stored_schedule(result).cue_count > 1:
        raise InputError("the result has no 'cue'; was it dropped or renamed?")
    names = ["trial", "block", "channel", "rmse", "what", "probability", "event", "isi"]
    names += ["observer_rmse", "observer_what"]
    names += ["time", "when", "prediction"] if "when" in result else []
    result = with_usual_layout(with_seed_dimension(result), names)
    for name in ("trial", "time") if "when" in result else ("trial",):
        check_evenly_spaced(result, name)
    check_follows_schedule(result)
    return result


@styled
def plot_side_by_side(
    results: Mapping[str, xr.Dataset], title: str, column_width: float = 4.0, error: str = "rmse"
) -> Figure:
    """One column for each titled result. All must have the same channels and seeds."""
    first = with_seed_dimension(next(iter(results.values())))
    channels = first.channel.values.tolist() if "when" in first else []
    maps = [(name, channel) for name in ("when", "prediction") for channel in channels]
    heights = [1.1, 1.3, *[1.1] * len(maps), 1.5]
    figure = Figure(figsize=(1.2 + column_width * len(results), 1.6 + 1.1 * sum(heights)))
    grid = figure.subplots(
        len(heights), len(results), sharex="col", sharey="row", height_ratios=heights, squeeze=False
    )
    for column, (heading, result) in zip(grid.T, results.items(), strict=True):
        panels = _Panels(with_seed_dimension(result))
        panels.schedule(column[0])
        panels.what(column[1])
        images = [panels.heat_map(a, *which) for a, which in zip(column[2:], maps, strict=False)]
        panels.error(column[-1], error)
        lines = panels.mark_changes(column[0], column[-1], column_width)
        column[0].set_title(plain(heading) + "\n" * lines if heading else "")
        column[-1].set(xlabel="trial", xlim=panels.edges[[0, -1]])
        for axes in column:
            panels.mark_switches(axes)
    for axes in grid[:, 1:].flat:
        axes.set_ylabel("")
    grid[-1, 0].set_ylim(bottom=0)
    if len(results) > 1:  # with so many panels, choosing ticks again for each is slow
        for axis in (*(axes.xaxis for axes in grid[-1]), *(axes.yaxis for axes in grid[:, 0])):
            axis.set_major_locator(FixedLocator(axis.get_majorticklocs().tolist()))
    if images:
        label = "readout against time from cue offset; boxes are the true windows"
        figure.colorbar(images[0], ax=grid[2:-1], label=label, aspect=45, pad=0.01)
    _key(grid[-1, 0], first.channel.values.tolist())
    figure.suptitle(f"{plain(title)} ({seeds_note(first.sizes['seed'])})")
    return figure


def _key(axes: Axes, channels: list[str]) -> None:
    entries: dict[str, Any] = {
        f"event {name}": (COLOURS[index], "-") for index, name in enumerate(channels)
    } | {
        "true probability": (GREY, "--"),
        "ideal observer": (GREY, ":"),
        "model's RMSE": ("black", "-"),
        f"first {BASELINE_TRIALS} trials ± SEM": (BASELINE_COLOUR, "-"),
    }
    handles = [Line2D([], [], color=colour, linestyle=style) for colour, style in entries.values()]
    labels = [plain(label) for label in entries]
    axes.figure.legend(handles, labels, loc="outside lower center", ncols=6)


class _Panels:
    def __init__(self, result: xr.Dataset) -> None:
        self.result, self.blocks = result, stored_schedule(result)
        self.p = stored_parameters(result)
        places, self.starts = np.unique(block_places(result), return_index=True)
        self.edges = np.append(result.trial.values[self.starts], result.trial.values[-1] + 1) - 0.5
        self.shown = [self.blocks.blocks[place] for place in places]
        each = self.blocks.block_parameters(self.p)
        self.event_ms = [each[place].event_ms for place in places]
        # A long run is averaged down to about the width of the picture.
        self.bin = math.ceil(result.sizes["trial"] / MAX_COLUMNS)
        self.trial = self.binned(result.trial)

    def binned(self, values: xr.DataArray) -> np.ndarray:
        if self.bin == 1:
            return values.values
        return values.reset_coords(drop=True).coarsen(trial=self.bin, boundary="trim").mean().values

    def extents(self) -> list[tuple[Block, float, float]]:
        return list(zip(self.shown, self.edges, self.edges[1:], strict=False))

    def mark_changes(self, schedule: Axes, error: Axes, inches: float) -> int:
        """Hatch each intervention's window, and shade and name each block that changes anything.

        Returns how many lines the names take.
        """
        labels = []
        for block, left, right in self.extents():
            latencies = {
                ms for event in block.isi if block.p[event] for ms in block.latencies(event)
            }
            spans = {
                window_in_trial(one, self.p, "test" if one.phase == "test" else "train", ms)
                for one, ms in product(block.interventions, latencies or [math.nan])
            }
            for start, end in filter(None, spans):
                schedule.add_patch(Rectangle((left, start), right - left, end - start, **MARKED))
            if block.changes:
                error.axvspan(left, right, color=MARKED["edgecolor"], alpha=0.12, linewidth=0)
            if block.changes and len(self.shown) <= MAX_LABELLED_BLOCKS:
                width = int(CHARACTERS_AN_INCH * inches * (right - left) / np.ptp(self.edges))
                more = ["and more"] if block.changes[MAX_CHANGES:] else []
                lines = (fill(text, max(width, 12)) for text in block.changes[:MAX_CHANGES] + more)
                place: dict[str, Any] = {
                    "transform": schedule.get_xaxis_transform(),
                    "ha": "center",
                    "va": "bottom",
                }
                labels.append(plain("\n".join(lines)))
                schedule.text((left + right) / 2, 1.03, labels[-1], size=9, **place)
        return max((label.count("\n") + 1 for label in labels), default=0)

    def mark_switches(self, axes: Axes) -> None:
        for edge in self.edges[1:-1] if len(self.shown) <= MAX_LABELLED_BLOCKS else ():
            axes.axvline(edge, color="#bbbbbb", linewidth=0.8, linestyle="--")

    def schedule(self, axes: Axes) -> None:
        """Each event's window, shaded by its probability."""
        for colour, event in zip(COLOURS, self.result.channel.values, strict=False):
            for box, share in self.windows(event):
                box.set(color=colour, alpha=0.1 + 0.6 * share, linewidth=0)
                axes.add_patch(box)
            self.dots(axes, event, colour)
        if len(self.shown) <= MAX_LABELLED_BLOCKS:
            self.label_windows(axes)
        axes.set(ylim=(0, self.p.post_cue_ms), ylabel="schedule\n(ms)")

    def label_windows(self, axes: Axes) -> None:
        labels: dict[tuple[float, float], list[str]] = {}
        for event in self.result.channel.values:
            for box, share in self.windows(event):
                labels.setdefault(tuple(box.get_center()), []).append(f"{plain(event)} {share:.0%}")
        for (x, y), texts in labels.items():
            axes.text(x, y, ", ".join(texts), ha="center", va="center_baseline", fontsize=9)

    def windows(self, event: str) -> list[tuple[Rectangle, float]]:
        return [
            (Rectangle((left, ms), right - left, length), block.p[event] * share)
            for (block, left, right), length in zip(self.extents(), self.event_ms, strict=True)
            if block.p.get(event) and len(block.latencies(event)) <= MAX_WINDOWS
            for ms, share in block.latencies(event).items()
        ]

    def dots(self, axes: Axes, event: str, colour: str) -> None:
        if any(len(block.latencies(event)) > MAX_WINDOWS for block in self.shown):
            run = self.result.isel(seed=0, trial=slice(None, None, self.bin))
            came = run.event.values == self.blocks.events.index(event)
            axes.plot(run.trial[came], run.isi[came], ".", color=colour, markersize=2)

    def what(self, axes: Axes) -> None:
        if as_rule(self.result.attrs["rule"]).identity:
            for colour, event in zip(COLOURS, self.result.channel.values, strict=False):
                channel = self.result.sel(channel=event)
                seed_band(axes, self.trial, self.binned(channel.what), colour, linewidth=1.3)
                observer = self.binned(channel.observer_what).mean(axis=0)
                axes.plot(self.trial, observer, ":", color=colour, linewidth=1)
                true = channel.probability.values[self.starts]
                axes.hlines(true, self.edges[:-1], self.edges[1:], colour, "--", linewidth=1)
        else:
            axes.text(0.5, 0.5, "no identity readout", ha="center", transform=axes.transAxes)
        axes.set(ylim=(-0.04, 1.04), ylabel="what\n(probability)")

    def heat_map(self, axes: Axes, name: str, event: str) -> AxesImage:
        values = self.binned(self.result[name].sel(channel=event).mean("seed"))
        first, last = self.result.time.values[[0, -1]]
        extent = (self.edges[0], self.edges[-1], first, last + self.p.dt_ms)
        image = axes.imshow(
            values.T, "viridis", origin="lower", aspect="auto", extent=extent, vmin=0, vmax=1
        )
        for box, _ in self.windows(event):
            box.set(fill=False, edgecolor="white", linewidth=0.9 if self.bin == 1 else 0.3)
            axes.add_patch(box)
        self.dots(axes, event, "white")
        axes.set_ylabel(f"{'when' if name == 'when' else 'fused'}\n{plain(event)} (ms)")
        return image

    def error(self, axes: Axes, name: str) -> None:
        seed_band(axes, self.trial, self.binned(self.result[name]), "black", linewidth=1)
        if name == "rmse":  # the observer is scored by no other measure
            observer = self.binned(self.result.observer_rmse).mean(axis=0)
            axes.plot(self.trial, observer, ":", color=GREY, linewidth=1.3)
        first = self.result[name].mean("seed").dropna("trial").values[:BASELINE_TRIALS]
        error = first.std() / math.sqrt(max(1, len(first) - 1))
        axes.axhline(first.mean(), color=BASELINE_COLOUR, linewidth=1)
        axes.axhspan(
            first.mean() - error, first.mean() + error, color=BASELINE_COLOUR, alpha=0.15, lw=0
        )
        axes.set_ylabel("RMSE" if name == "rmse" else "RMSE, by the\npaper's measure")
