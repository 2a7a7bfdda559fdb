"""Results as netCDF."""

import io
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from meetcuda.errors import InputError
from meetcuda.storage.files import check_output, replacing
from meetcuda.storage.formats import RESULT


def save_result(result: xr.Dataset, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result whole or not at all. An existing file is kept unless `overwrite` is set."""
    check_output(Path(path), overwrite)
    write_netcdf(result, Path(path))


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
            result.to_netcdf(file, engine="h5netcdf")
        finally:
            if file.failure:
                raise file.failure


def load_result(path: str | PathLike[str]) -> xr.Dataset:
    """Read a result into memory."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is missing or not a file")
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False) as stored:
            RESULT.check(stored.attrs, path)
            return stored.load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(f"{path} is truncated, damaged or not a meetcuda result") from None
