"""Picks one seed and one trial out of a recording."""

import numpy as np
import xarray as xr

from meetcuda.analysis.summaries import with_seed_dimension
from meetcuda.errors import InputError, check_known
from meetcuda.task.trials import PHASES


def one_seed(result: xr.Dataset, seed: int | None) -> xr.Dataset:
    """That seed of a result, or its first."""
    result = with_seed_dimension(result)
    seeds = result.seed.values.tolist()
    if seed is not None and seed not in seeds:
        raise InputError(f"the result has no seed {seed}; it has {', '.join(map(str, seeds))}")
    return result.sel(seed=seeds[0] if seed is None else seed)


def recorded_seed(result: xr.Dataset, seed: int | None) -> xr.Dataset:
    if "recorded_trial" not in result.coords:
        raise InputError(
            "this result holds no recording; run with --record spikes, or "
            "record=meetcuda.Recording(spikes=True)"
        )
    run = one_seed(result, seed)
    return run.isel(spike=run.spike_seed.values == int(run.seed)) if "spike" in run.dims else run


def trial_spikes(run: xr.Dataset, trial: int, phase: str) -> tuple[np.ndarray, np.ndarray]:
    """The times and neurons of one seed's spikes."""
    check_known("phase", phase, PHASES)
    chosen = (run.spike_trial.values == trial) & (run.spike_phase.values == PHASES.index(phase))
    return run.spike_time.values[chosen], run.spike_neuron.values[chosen]
