"""Plain summaries of a result."""

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from meetcuda.arguments import whole_number
from meetcuda.errors import InputError

BASELINE_TRIALS = 10
"""The paper measures learning against a run's first trials."""


def end_of_block(values: xr.DataArray, last: int = 10) -> xr.DataArray:
    """The mean of each block's last trials.

    Args:
        values: A variable of a result, (..., trial).
        last: How many trials to average.

    Returns:
        (..., block).

    Examples:
        >>> meetcuda.end_of_block(meetcuda.run("fig5a").rmse).dims
        ('seed', 'block')
    """
    last = whole_number("last", last, 1)
    if "block" not in values.coords or values["block"].dims != ("trial",):
        raise InputError("end_of_block needs the dimension 'trial', with its coordinate 'block'")
    block = values["block"].values
    if (np.diff(block) < 0).any() or not values.get_index("trial").is_unique:
        raise InputError("the trials repeat or are out of order; take each run on its own")
    ends = np.searchsorted(block, block, side="right")
    return values.isel(trial=np.arange(len(block)) >= ends - last).groupby("block").mean()


def with_seed_dimension(result: xr.Dataset) -> xr.Dataset:
    """Undo `result.sel(seed=3)`, which drops the dimension."""
    if "seed" in result.dims:
        return result
    if "seed" not in result.coords:
        raise InputError("the result has no 'seed'; was it averaged away or renamed?")
    shared = () if "cue" in result else ("target", "probability")
    names = [n for n, v in result.data_vars.items() if n not in shared and "spike" not in v.dims]
    return result.drop_vars("seed").assign(result[names].expand_dims("seed"))


def likeliest_onset(when: np.ndarray, window_steps: int) -> np.ndarray:
    """The step at which the strongest window of `when` starts: (..., time, channel) loses time.

    Windows that tie share the answer, so an untrained, flat readout points at the middle.
    """
    strength = sliding_window_view(when, window_steps, axis=-2).sum(axis=-1, dtype=np.float64)
    best = strength == strength.max(axis=-2, keepdims=True)
    return (best * np.arange(best.shape[-2])[:, None]).sum(axis=-2) / best.sum(axis=-2)
