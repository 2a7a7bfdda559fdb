"""Checks that a result, after a user's selecting, joining or renaming, can still be read."""

import json
from collections.abc import Iterable

import numpy as np
import xarray as xr

from meetcuda.errors import InputError
from meetcuda.storage.schema import SCHEMA, stored_schedule

_UNLIKE = (
    "the result's events or blocks are not those of its stored schedule, as after renaming events "
    "or joining unlike runs; use each run as it was"
)


def check_is_result(result: object) -> None:
    if not isinstance(result, xr.Dataset):
        raise InputError(f"this is a {type(result).__name__}, not a whole result (xarray.Dataset)")
    if not isinstance(json.loads(result.attrs.get("settings", "null")), dict):
        raise InputError("this dataset has no settings of one run among its attributes")


def with_usual_layout(result: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """The result with these variables on their usual dimensions, in the usual order."""
    for name in names:
        if name not in result.variables:
            raise InputError(f"the result has no {name!r}; was it dropped or renamed?")
        values, usual = result[name], SCHEMA[name][0]
        for dimension in usual:
            if not values.sizes.get(dimension):
                raise InputError(
                    f"{name!r} has no values along {dimension!r}; select with a list, such as "
                    f"isel({dimension}=[0]), and keep the dimensions' names"
                )
        # Joining results copies what they share along the joined dimension.
        for extra in set(values.dims) - set(usual):
            first = values.isel({extra: 0}, drop=True)
            if not first.variable.broadcast_equals(values.variable):
                raise InputError(
                    f"{name!r} differs along {extra!r}, so this joins unlike runs; select one"
                )
            values = first
        if result[name].dims != usual:
            result = result.assign({name: values.variable.transpose(*usual)})
    return result


def check_evenly_spaced(result: xr.Dataset, name: str) -> None:
    gaps = np.diff(result[name].values) if result[name].dtype.kind in "iuf" else np.zeros(1)
    if not ((gaps > 0).all() and np.allclose(gaps, gaps[:1])):
        raise InputError(f"the result's {name}s must rise in even steps; select one range of them")


def block_places(result: xr.Dataset) -> np.ndarray:
    """Each trial's block, by its place in the stored schedule."""
    place = result.block.values - json.loads(result.attrs["settings"])["first_block"] - 1
    if not set(place) <= set(range(len(stored_schedule(result).blocks))):
        raise InputError(_UNLIKE)
    return place.astype(int)


def check_follows_schedule(result: xr.Dataset) -> None:
    """A joined result keeps only the settings of its first part, which may not fit the rest."""
    schedule, place = stored_schedule(result), block_places(result)
    channels = result.channel.values.tolist()
    shares = np.array([[block.p.get(c, 0.0) for c in channels] for block in schedule.blocks])
    known = set(channels) <= set(schedule.events)
    if not (known and np.allclose(shares[place], result.probability.values)):
        raise InputError(_UNLIKE)
