"""A participant's regressors, trial by trial."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from meetcuda.errors import InputError
from meetcuda.figures.style import COLOURS, GREY, Figure, plain, styled


@styled
def plot_regressors(table: pd.DataFrame) -> Figure:
    """Draw regressors. Lines are what the model expected, and dots belong to the outcomes.

    Args:
        table: From `meetcuda.regressors`. Of several groups, the first is drawn. Each cue has a
            line of its own.

    Returns:
        A matplotlib Figure.

    Examples:
        >>> options = {"cue": "cue", "events": ["tone", "flash"], "seeds": 0}
        >>> table = meetcuda.regressors("examples/simulated_events.tsv", **options)
        >>> meetcuda.plot_regressors(table).savefig("regressors.png")
    """
    if "meetcuda" not in getattr(table, "attrs", ()) or table.empty:
        raise InputError("this table did not come from meetcuda.regressors, or is empty")
    about = table.attrs["meetcuda"]
    title = about["source"]
    for name in about.get("by", ()):
        table = table[table[name] == table[name].iloc[0]]
        title += f", {name} {table[name].iloc[0]}"
    unit = table.attrs.get("isi", {}).get("Units")
    labels = {
        "p": "predicted\nprobability",
        "isi": f"latency ({unit}): expected\n(line) and real (dots)",
        "surprise": "surprise (bit)",
        "timing_error": f"timing error ({unit})",
        "timing_surprise": "timing surprise (bit)",
    }
    labels = {name: label for name, label in labels.items() if name == "p" or name in table}
    figure = Figure(figsize=(10, 1.4 + 1.9 * len(labels)))
    panels = dict(zip(labels, figure.subplots(len(labels), sharex=True), strict=True))
    for colour, event in zip(COLOURS, about["events"], strict=False):
        _draw_event(panels, table, event, colour)
    if len(omitted := table[table.event.isna()]):
        panels["surprise"].plot(omitted.trial, omitted.surprise, "x", color=GREY, label="omission")
    for name, axes in panels.items():
        axes.set_ylabel(labels[name])
    axes.set_xlabel("trial")
    panels["p"].set_ylim(0, 1)
    figure.legend(loc="outside lower center", ncols=5)
    figure.suptitle(f"{plain(title)}: {about['rule']} rule, {about['preset']} preset")
    return figure


def _draw_event(panels: dict[str, Axes], table: pd.DataFrame, event: str, colour: str) -> None:
    style: dict[str, Any] = {"color": colour, "linewidth": 0.9 if "cue" in table else 1.5}
    for _, own in table.groupby("cue") if "cue" in table else [("", table)]:
        (line,) = panels["p"].plot(own.trial, own[f"p_{event}"], **style)
        if "isi" in panels:
            panels["isi"].plot(own.trial, own[f"latency_{event}"], **style)
    line.set_label(f"event {plain(event)}")
    came = table[table.event == event]
    for name in panels.keys() - {"p"}:
        panels[name].plot(came.trial, came[name], ".", color=colour, markersize=4)
