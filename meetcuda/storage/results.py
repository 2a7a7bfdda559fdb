"""Results as netCDF."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path

import xarray as xr

from meetcuda.errors import InputError
from meetcuda.storage.files import check_output, replacing
from meetcuda.storage.formats import RESULT


def save_result(result: xr.Dataset, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result whole or not at all. An existing file is kept unless `overwrite` is set."""
    check_output(Path(path), overwrite)
    write_netcdf(result, Path(path))


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("w+b") as file:
        # Through a Python file, a full disk is an ordinary OSError and not an HDF5 stack trace.
        result.to_netcdf(file, engine="h5netcdf")  # type: ignore[call-overload]


def load_result(
    path: str | PathLike[str], *, variables: Collection[str] | None = None
) -> xr.Dataset:
    """Read a result into memory: all of it, or those of `variables` that it has."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is missing or not a file")
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False) as stored:
            RESULT.check(stored.attrs, path)
            unwanted = [] if variables is None else set(stored.data_vars) - set(variables)
            return stored.drop_vars(unwanted).load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(f"{path} is truncated, damaged or not a meetcuda result") from None
