"""Results as netCDF."""

import io
import sys
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meetcuda.errors import InputError
from meetcuda.limits import check_memory
from meetcuda.storage.files import check_output, replacing
from meetcuda.storage.formats import RESULT
from meetcuda.storage.locks import held_elsewhere
from meetcuda.storage.schema import with_paper_rmse


def save_result(result: xr.Dataset, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result as netCDF, whole or not at all.

    Args:
        result: From `run`, or anything that xarray has made of results. netCDF has no categories,
            intervals or true and false attributes, so these become their values, text, and 1 or 0.
            Missing text becomes "", and a stacked index becomes plain coordinates.
        path: The file to write.
        overwrite: Replace it if it exists.

    Examples:
        >>> meetcuda.save_result(meetcuda.run("fig4a"), "fig4a.nc")
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(f"result is a {type(result).__name__}, not an xarray.Dataset")
    check_output(Path(path), overwrite)
    stacked = [
        name
        for name, index in result.indexes.items()
        if isinstance(index, pd.MultiIndex) and name not in index.names
    ]
    # Arithmetic may have dropped the attributes, and a sweep's dataset has another stamp.
    stamp = {} if result.attrs.get("format") == RESULT.stamp()["format"] else RESULT.stamp()
    stamped = result.reset_index(stacked).assign_attrs(stamp)
    from h5netcdf import CompatibilityError  # type: ignore[import-untyped]

    try:
        write_netcdf(_in_netcdf_types(stamped), Path(path))
    except InputError:
        raise
    except (
        TypeError,
        ValueError,
        AttributeError,
        NotImplementedError,
        CompatibilityError,
    ) as error:
        raise InputError(f"netCDF cannot hold this result: {error}") from None


def _in_netcdf_types(result: xr.Dataset) -> xr.Dataset:
    variables = {
        name: xr.Variable(one.dims, _plain_values(one), _plain_attributes(one.attrs))
        for name, one in result.variables.items()
    }
    coordinates = {name: variables.pop(name) for name in result.coords}
    return xr.Dataset(variables, coordinates, _plain_attributes(result.attrs))


def _plain_values(variable: xr.Variable) -> Any:
    """Pandas' own types become numbers, times or text. What is missing becomes NaN or no text."""
    if isinstance(variable.dtype, np.dtype) and variable.dtype != object:
        return variable.data
    is_extension = not isinstance(variable.dtype, np.dtype)
    values = pd.Series(variable.data if is_extension else variable.values.ravel())
    values = values.astype(object).convert_dtypes(convert_integer=values.dtype.kind != "f")
    if values.dtype.kind in "biuf":
        plain = values.to_numpy(float, na_value=np.nan) if values.hasnans else values.tolist()
    elif isinstance(values.dtype, np.dtype) and values.dtype.kind in "mM":
        plain = values.to_numpy()
    else:
        pairs = zip(values, values.isna(), strict=True)
        plain = np.array(["" if missing else str(value) for value, missing in pairs], str)
    return np.reshape(plain, variable.shape)


def _plain_attributes(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """True and False become 1 and 0, and a path becomes text."""

    def plain(value: Any) -> Any:
        if isinstance(value, PathLike):
            return str(value)
        return np.asarray(value, np.int8)[()] if np.asarray(value).dtype == bool else value

    return {name: plain(value) for name, value in attributes.items()}


class _DeferringFile(io.FileIO):
    """HDF5 can crash after a failed write, so it is never told. The failure is kept for later."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


def _dask_works_elsewhere() -> bool:
    """Whether Dask may send chunks and locks to other processes, which lack the open file."""
    if "dask" not in sys.modules:
        return False
    from dask import base, local, threaded

    return base.get_scheduler() not in (None, threaded.get, local.get_sync)


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    # An encoding from an earlier file would cut longer names, and round new values.
    result = result.drop_encoding()
    if elsewhere := _dask_works_elsewhere():
        lazy = sum(one.nbytes for one in result.variables.values() if one.chunks is not None)
        check_memory(lazy, "save a part of it, or close the Dask client first")
        result = result.compute()
    with replacing(path) as temporary, _DeferringFile(temporary, "w+") as file:
        try:
            if elsewhere:
                with xr.backends.H5NetCDFStore.open(file, "w", lock=False) as store:
                    result.dump_to_store(store)
            else:
                result.to_netcdf(file, engine="h5netcdf")
        finally:
            if file.failure:
                raise file.failure


def load_result(path: str | PathLike[str]) -> xr.Dataset:
    """Read a result into memory.

    Args:
        path: A file from `save_result` or from `meetcuda run`.

    Returns:
        The result. One that was stored without `paper_rmse` gets it if it has its traces.

    Examples:
        >>> meetcuda.save_result(meetcuda.run("fig4a"), "fig4a.nc", overwrite=True)
        >>> meetcuda.load_result("fig4a.nc").sizes["trial"]
        100
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is missing or not a file")
    try:
        # HDF5 is given an open file, because it refuses a path on a file system without locks.
        with path.open("rb") as file:
            if held_elsewhere(file, exclusive=False):
                raise InputError(f"{path} is locked by another program; close it there first")
            with xr.open_dataset(file, engine="h5netcdf", decode_timedelta=False) as stored:
                RESULT.check(stored.attrs, path)
                check_memory(stored.nbytes, "open it lazily, with xarray.open_dataset")
                return with_paper_rmse(stored.load().drop_encoding())
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(f"{path} is truncated, damaged or not a meetcuda result") from None
