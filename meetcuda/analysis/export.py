"""Recordings as Neo objects, for Elephant and the tools around it."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from meetcuda.analysis.recordings import recorded_seed, trial_spikes, trial_values
from meetcuda.errors import needs_extra
from meetcuda.storage.schema import RECORDED_VARIABLES, stored_parameters
from meetcuda.task.trials import PHASES

if TYPE_CHECKING:
    import neo


def to_neo(result: xr.Dataset, seed: int | None = None) -> "neo.Block":
    """Turn one seed's recording into Neo objects, for Elephant. It needs the `neo` extra.

    Args:
        result: A result with a recording.
        seed: One of its seeds; the first if None.

    Returns:
        A Block with a Segment for each trial and phase. A Segment has a SpikeTrain for each
        recorded neuron and an AnalogSignal for each recorded variable. Times are in ms from cue
        offset.

    Examples:
        >>> record = meetcuda.Recording(spikes=True, neurons=range(20), trials=[100])
        >>> result = meetcuda.run("fig4a", record=record)
        >>> len(meetcuda.to_neo(result).segments[0].spiketrains)
        20
    """
    with needs_extra("neo"):
        import neo
        import quantities as pq

    run = recorded_seed(result, seed)
    step = stored_parameters(result).dt_ms * pq.ms
    start, stop = run.recorded_time.values[[0, -1]] * pq.ms
    gaps = np.diff(run.recorded_time.values)
    spacing = gaps[0] * pq.ms if len(gaps) else step  # a user may have thinned the samples
    neurons = run.neuron.values
    block = neo.Block(name=f"meetcuda {result.attrs['schedule']}", seed=int(run.seed))
    for trial, phase in ((int(t), phase) for t in run.recorded_trial for phase in PHASES):
        segment = neo.Segment(name=f"trial {trial}, {phase}", trial=trial, phase=phase)
        if "spike_time" in run:
            times, who = trial_spikes(run, trial, phase)
            # Neo checks each appended train against all before it, so they go in at once.
            segment.spiketrains = [
                neo.SpikeTrain(
                    times[who == n],
                    stop + step,
                    "ms",
                    t_start=start,
                    sampling_rate=(1 / step).rescale("Hz"),
                    neuron=int(n),
                )
                for n in neurons
            ]
        for name in (name for name in RECORDED_VARIABLES if name in run):
            values = trial_values(run, name, trial, phase)
            signal = neo.AnalogSignal(
                np.array(values),
                units=run[name].attrs["units"],
                sampling_period=spacing,
                t_start=start,
                name=name,
                array_annotations={"neuron": values.neuron.values},
            )
            segment.analogsignals.append(signal)
        block.segments.append(segment)
    return block
