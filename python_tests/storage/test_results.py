import resource
import signal

import pytest
import xarray as xr

import meetcuda
from helpers import QUICK, contents, quick_run
from meetcuda import InputError, Recording


@pytest.mark.parametrize("bias", [5, -20], ids=["spikes", "no spikes"])
def test_a_result_comes_back_the_same_and_opens_in_plain_xarray(tmp_path, bias):
    block = meetcuda.Block({"Tön/$x$": 0.5}, {"Tön/$x$": 5}, 3)
    record = Recording(spikes=True, variables=["voltage"], weights=True)
    params = QUICK | {"bias_mean": bias, "bias_sd": 0}
    result = meetcuda.run([block], seeds=[2**62], params=params, record=record)
    meetcuda.save_result(result, tmp_path / "a.nc")
    xr.testing.assert_identical(meetcuda.load_result(tmp_path / "a.nc"), result)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), result)


@pytest.mark.parametrize("room", [0, 5000, 1_000_000])
def test_a_failed_write_keeps_the_old_file(tmp_path, room):
    small, large = quick_run(), quick_run(2000)
    meetcuda.save_result(small, tmp_path / "a.nc")
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(meetcuda.StorageError, match=r"cannot write .*a\.nc: File too large"):
            meetcuda.save_result(large, tmp_path / "a.nc", overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert contents(tmp_path) == before


def test_other_files_are_refused_by_name(tmp_path):
    path = tmp_path / "a.nc"
    with pytest.raises(InputError, match="is missing"):
        meetcuda.load_result(path)
    meetcuda.save_result(quick_run().assign_attrs(format_version=99), path)
    with pytest.raises(InputError, match=r"format version 99 .* upgrade meetcuda"):
        meetcuda.load_result(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="truncated"):
        meetcuda.load_result(path)
    xr.Dataset({"x": 1}).to_netcdf(path)
    with pytest.raises(InputError, match="not a meetcuda result"):
        meetcuda.load_result(path)
