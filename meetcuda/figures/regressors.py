"""A participant's regressors, trial by trial."""

import pandas as pd

from meetcuda.figures.style import COLOURS, GREY, Figure, plain, styled


@styled
def plot_regressors(table: pd.DataFrame) -> Figure:
    """Draw what `meetcuda.regressors` returned. Dots are outcomes, and lines expectations."""
    about, unit = table.attrs["meetcuda"], table.attrs["isi"]["Units"]
    figure = Figure(figsize=(10, 9))
    probability, latency, surprise, timing = figure.subplots(4, sharex=True)
    for index, event in enumerate(about["events"]):
        colour, came = COLOURS[index], table[table.event == event]
        probability.plot(
            table.trial, table[f"p_{event}"], color=colour, label=f"event {plain(event)}"
        )
        latency.plot(table.trial, table[f"latency_{event}"], color=colour)
        for axes, column in ((latency, "isi"), (surprise, "surprise"), (timing, "timing_error")):
            axes.plot(came.trial, came[column], ".", color=colour, markersize=4)
    if len(omitted := table[table.event.isna()]):
        surprise.plot(omitted.trial, omitted.surprise, "x", color=GREY, label="omission")
    timing.axhline(0, color=GREY, linewidth=0.8)
    probability.set(ylabel="predicted\nprobability", ylim=(0, 1))
    latency.set(ylabel=f"latency ({unit}): expected\n(line) and real (dots)")
    surprise.set(ylabel="surprise (bit)")
    timing.set(ylabel=f"timing error ({unit})", xlabel="trial")
    figure.legend(loc="outside lower center", ncols=5)
    figure.suptitle(f"{plain(about['source'])}: {about['rule']} rule, {about['preset']} preset")
    return figure
