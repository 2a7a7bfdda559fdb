"""Results as netCDF."""

import io
from os import PathLike
from pathlib import Path
from typing import Any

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
        result: From `run`, or anything that xarray has made of results.
        path: The file to write.
        overwrite: Replace it if it exists.

    Examples:
        >>> meetcuda.save_result(meetcuda.run("fig4a"), "fig4a.nc")
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(f"result is a {type(result).__name__}, not an xarray.Dataset")
    check_output(Path(path), overwrite)
    stacked = [
        name for name, index in result.indexes.items() if index.nlevels > 1 and name in result.dims
    ]
    # Arithmetic may have dropped the attributes, and a sweep's dataset has another stamp.
    stamp = {} if result.attrs.get("format") == RESULT.stamp()["format"] else RESULT.stamp()
    stamped = result.reset_index(stacked).assign_attrs(stamp)
    try:
        write_netcdf(stamped, Path(path))
    except (TypeError, ValueError) as error:
        raise InputError(f"netCDF cannot hold this result: {error}") from None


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


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    with replacing(path) as temporary, _DeferringFile(temporary, "w+") as file:
        try:
            # An encoding from an earlier file would cut longer names, and round new values.
            result.drop_encoding().to_netcdf(file, engine="h5netcdf")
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
