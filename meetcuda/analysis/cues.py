"""Picks one cue out of a result with several."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from meetcuda.analysis.selections import check_is_result, with_usual_layout
from meetcuda.analysis.summaries import with_seed_dimension
from meetcuda.arguments import plain
from meetcuda.errors import InputError, check_known
from meetcuda.storage.schema import stored_parameters, stored_schedule
from meetcuda.task import scoring
from meetcuda.task.blocks import Cue
from meetcuda.task.trials import OMISSION

_LEARNED = (
    "rmse",
    "paper_rmse",
    "what",
    "when",
    "prediction",
    "observer_rmse",
    "observer_what",
    "weights",
)


def latest_with(chosen: np.ndarray) -> np.ndarray:
    """For each place on the last axis, the latest one up to it that is chosen, or -1."""
    return np.maximum.accumulate(np.where(chosen, np.arange(chosen.shape[-1]), -1), axis=-1)


def select_cue(result: xr.Dataset, cue: str) -> xr.Dataset:
    """One cue's readouts and errors at every trial, so that seeds can be averaged and plotted.

    Each seed shows its cues in its own order. On a trial with another cue, the values are those
    of this cue's latest trial, and `event` is -1. Before its first trial they are NaN.

    Args:
        result: A result with several cues.
        cue: The cue's name.

    Returns:
        A result like that of one cue, with `shown` (seed, trial) true on this cue's own trials.

    Examples:
        >>> high, low = meetcuda.Cue({"A": 0.9}, {"A": 30}), meetcuda.Cue({"A": 0.1}, {"A": 90})
        >>> result = meetcuda.run(meetcuda.Block(cues={"high": high, "low": low}), preset="tuned")
        >>> bool(meetcuda.select_cue(result, "high").what[0, -1, 0] > 0.7)
        True
    """
    check_is_result(result)
    if "cue" not in result.variables:
        raise InputError("this result has one cue only")
    schedule, cue = stored_schedule(result), plain(cue)
    check_known("cue", cue, schedule.cues)
    result = with_usual_layout(
        with_seed_dimension(result), ["cue", "block", "channel", "event", "isi"]
    )
    shown = result.cue == cue
    latest = xr.DataArray(latest_with(shown.values), dims=shown.dims)
    held = {
        name: (
            values.dims,
            values.variable.isel(
                trial=latest.variable, seed=xr.Variable("seed", np.arange(len(latest)))
            )
            .where(latest.variable >= 0)
            .transpose(*values.dims)
            .data,
            values.attrs,
        )
        for name, values in result.data_vars.items()
        if name in _LEARNED
    }

    absent = Cue(dict.fromkeys(schedule.events, 0), {})
    own = [(block, block.by_cue.get(cue, absent)) for block in schedule.blocks]
    blocks = tuple(replace(block, p=each.p, isi=each.isi, cues=None) for block, each in own)
    alone = replace(schedule, blocks=blocks, cues=(), sequence=None, cue_sequence=None)
    settings = json.loads(result.attrs["settings"])
    place = result.block.values - settings["first_block"] - 1
    if not set(place) <= set(range(len(blocks))) or not set(result.channel.values) <= set(
        alone.events
    ):
        raise InputError("the result's events or blocks are not those of its stored schedule")
    channels = [alone.events.index(name) for name in result.channel.values]
    truth = {
        "probability": (
            ("trial", "channel"),
            scoring.block_probabilities(alone)[place][:, channels],
        )
    }
    if "target" in result and "time" in result.dims:
        p = stored_parameters(result)
        steps = np.rint(result.time.values / p.dt_ms).astype(int)
        truth["target"] = (
            ("trial", "time", "channel"),
            scoring.block_targets(alone, p)[np.ix_(place, steps, channels)],
        )  # type: ignore[assignment]
    happened = {
        "event": result.event.where(shown, OMISSION),
        "isi": result.isi.where(shown),
        "shown": shown,
    }
    selected = result.drop_vars("cue").assign({**held, **truth, **happened})
    return selected.assign_attrs(
        settings=json.dumps(settings | {"schedule": alone.to_json()}), cue=cue
    )
