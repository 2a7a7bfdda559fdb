"""Picks one seed and one trial out of a recording."""

import numpy as np
import xarray as xr

from meetcuda.analysis.selections import check_evenly_spaced, check_is_result, with_usual_layout
from meetcuda.analysis.summaries import with_seed_dimension
from meetcuda.arguments import whole_number
from meetcuda.errors import InputError, check_known, option
from meetcuda.storage.schema import RECORDED_VARIABLES, SCHEMA
from meetcuda.task.trials import PHASES

SPIKE_COLUMNS = ("spike_seed", "spike_trial", "spike_phase", "spike_time", "spike_neuron")


def one_seed(result: xr.Dataset, seed: int | None) -> xr.Dataset:
    """That seed of a result, or its first."""
    result = with_seed_dimension(result)
    seeds = result.seed.values.tolist()
    if len(set(seeds)) < len(seeds):
        raise InputError("the result holds a seed twice; select one of the joined runs")
    if seed is not None and (seed := whole_number("seed", seed)) not in seeds:
        raise InputError(f"the result has no seed {seed}; it has {', '.join(map(str, seeds))}")
    return result.sel(seed=seeds[0] if seed is None else seed)


def recorded_seed(result: xr.Dataset, seed: int | None) -> xr.Dataset:
    check_is_result(result)
    recorded = [name for name in (*SPIKE_COLUMNS, *RECORDED_VARIABLES) if name in result]
    if "recorded_trial" not in result.coords or not recorded:
        raise InputError(f"this result holds no recording; give the run {option('record')}")
    needed = ["recorded_trial", "recorded_time", "neuron", "phase", "event", "isi"]
    if set(recorded) & set(SPIKE_COLUMNS) and result.sizes.get("spike") != 0:
        needed += SPIKE_COLUMNS
    needed += [name for name in recorded if name in RECORDED_VARIABLES]
    result = with_seed_dimension(result)
    if "trace" in result and "neuron" in result.trace.dims:  # the neurons were chosen
        needed.remove("trace")
        result = result.assign(trace=result.trace.transpose(*SCHEMA["voltage"][0], ...))
    result = with_usual_layout(result, needed)
    check_evenly_spaced(result, "recorded_time")
    if result.phase.values.tolist() != list(PHASES):
        raise InputError("a recording needs both phases, train and test")
    run = one_seed(result, seed)
    return run.isel(spike=run.spike_seed.values == int(run.seed)) if "spike" in run.dims else run


def trial_spikes(run: xr.Dataset, trial: int, phase: str) -> tuple[np.ndarray, np.ndarray]:
    """The times and neurons of one seed's spikes."""
    check_known("phase", phase, PHASES)
    chosen = (run.spike_trial.values == trial) & (run.spike_phase.values == PHASES.index(phase))
    first, last = run.recorded_time.values[[0, -1]]
    chosen &= (run.spike_time.values >= first) & (run.spike_time.values <= last)
    chosen &= np.isin(run.spike_neuron.values, run.neuron.values)
    return run.spike_time.values[chosen], run.spike_neuron.values[chosen]


def trial_values(run: xr.Dataset, name: str, trial: int, phase: str) -> xr.DataArray:
    """One seed's variable, as (recorded_time, neuron). The pool's neurons are the first."""
    values = run[name].sel(recorded_trial=trial, phase=phase)
    if "pool_neuron" not in values.dims:
        return values
    values = values.assign_coords(pool_neuron=np.arange(values.sizes["pool_neuron"]))
    return values.rename(pool_neuron="neuron")
