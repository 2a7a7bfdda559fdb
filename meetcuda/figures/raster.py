"""One recorded trial: its spikes, and any recorded variables."""

from textwrap import fill

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from meetcuda.analysis.recordings import recorded_seed, trial_spikes, trial_values
from meetcuda.analysis.selections import block_places
from meetcuda.arguments import whole_number
from meetcuda.errors import InputError
from meetcuda.figures.style import COLOURS, GREY, MARKED, MAX_CHANGES, Figure, plain, styled
from meetcuda.storage.schema import RECORDED_VARIABLES, stored_parameters, stored_schedule
from meetcuda.task.interventions import window_in_trial
from meetcuda.task.trials import OMISSION, PHASES

MAX_TRACES = 4
TITLE_CHARACTERS = 90


@styled
def plot_raster(result: xr.Dataset, trial: int | None = None, seed: int | None = None) -> Figure:
    """Draw the spikes and variables of a training trial beside those of its test trial.

    Args:
        result: A result with a recording.
        trial: A recorded trial; the last if None.
        seed: One of the result's seeds; the first if None.

    Returns:
        A matplotlib Figure.

    Examples:
        >>> record = meetcuda.Recording(spikes=True, neurons=range(20), trials=[100])
        >>> result = meetcuda.run("fig4a", record=record)
        >>> meetcuda.plot_raster(result).savefig("raster.png")
    """
    run = recorded_seed(result, seed)
    recorded = np.intersect1d(run.recorded_trial, run.trial).tolist()
    if not recorded or not (
        run.get_index("trial").is_unique and run.get_index("recorded_trial").is_unique
    ):
        raise InputError("the result holds none of its recorded trials, or holds them twice")
    trial = recorded[-1] if trial is None else whole_number("trial", trial)
    if trial not in recorded:
        listed = ", ".join(map(str, recorded[:20])) + (" and more" if recorded[20:] else "")
        raise InputError(f"trial {trial} was not recorded; these were: {listed}")
    rows = [name for name in ("spike_time", *RECORDED_VARIABLES) if name in run]
    heights = [3.5 if name == "spike_time" else 1.5 for name in rows]
    figure = Figure(figsize=(12, 1.3 + sum(heights)))
    grid = figure.subplots(
        len(rows), 2, sharex=True, sharey="row", height_ratios=heights, squeeze=False
    )
    schedule, event = stored_schedule(result), int(run.event.sel(trial=trial))
    place = int(block_places(run.sel(trial=[trial]))[0])
    p, isi = (
        schedule.block_parameters(stored_parameters(result))[place],
        float(run.isi.sel(trial=trial)),
    )

    for column, phase in zip(grid.T, PHASES, strict=True):
        for axes, name in zip(column, rows, strict=True):
            axes.axvspan(-p.cue_ms, 0, color=GREY, alpha=0.2, linewidth=0)
            if phase == "train" and event != OMISSION:
                axes.axvspan(isi, isi + p.event_ms, color=COLOURS[event], alpha=0.2, linewidth=0)
            for intervention in schedule.blocks[place].interventions:
                if span := window_in_trial(intervention, p, phase, isi):
                    axes.axvspan(*span, **MARKED)
            if name == "spike_time":
                _spikes(axes, run, trial, phase)
            else:
                _variable(axes, trial_values(run, name, trial, phase))
        column[-1].set(xlabel="time from cue offset (ms)", xlim=run.recorded_time[[0, -1]].values)
    for axes in grid[:, 1]:
        axes.set_ylabel("")
    outcome = "an omission" if event == OMISSION else f"event {plain(schedule.events[event])}"
    grid[0, 0].set_title(f"training: the cue (grey), then {outcome}")
    grid[0, 1].set_title("test: the cue alone")
    if rows[-1] != "spike_time":
        figure.legend(handles=grid[-1, 0].lines, loc="outside lower center", ncols=MAX_TRACES)
    title = f"{result.attrs['schedule']}: seed {int(run.seed)}, trial {trial}"
    changes = (
        fill(text, TITLE_CHARACTERS) for text in schedule.blocks[place].changes[:MAX_CHANGES]
    )
    figure.suptitle(plain("\n".join([title, *changes])))
    return figure


def _spikes(axes: Axes, run: xr.Dataset, trial: int, phase: str) -> None:
    neurons = run.neuron.values
    size = min(6.0, max(0.8, 200 / len(neurons)))
    axes.plot(
        *trial_spikes(run, trial, phase), "|", color="black", markersize=size, rasterized=True
    )
    axes.set(ylabel="neuron", ylim=(neurons[0] - 1, neurons[-1] + 1))


def _variable(axes: Axes, values: xr.DataArray) -> None:
    for colour, neuron in zip(COLOURS, values.neuron.values[:MAX_TRACES], strict=False):
        trace = values.sel(neuron=neuron)
        axes.plot(trace.recorded_time, trace, color=colour, linewidth=1, label=f"neuron {neuron}")
    axes.set_ylabel(f"{str(values.name).replace('_', ' ')}\n({values.attrs['units']})")
