import resource
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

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


def a_column(values):
    return lambda r: r.merge(pd.DataFrame({"x": values}, pd.Index([0, 1], name="seed")).to_xarray())


def along(index):
    return lambda r: xr.concat([r, r], index.rename("x"))


DAYS = pd.date_range("2020-01-01", periods=2)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (along(pd.CategoricalIndex(["sham", "lesion"])), ["sham", "lesion"]),
        (along(pd.CategoricalIndex([0.5, 2])), [0.5, 2]),
        (along(pd.Index([1, 2**60 + 1], dtype="Int64")), [1, 2**60 + 1]),
        (along(pd.Index(["a", "b"], dtype="string")), ["a", "b"]),
        (along(pd.interval_range(0, 2)), ["(0, 1]", "(1, 2]"]),
        (along(DAYS), DAYS.values),
        (along(DAYS.to_period()), ["2020-01-01", "2020-01-02"]),
        (along(DAYS.tz_localize("UTC")), [f"{day}+00:00" for day in DAYS]),
        (a_column(pd.array([1, None], "Int64")), [1, np.nan]),
        (a_column(pd.array([1, 2], "Float64")), [1.0, 2.0]),
        (a_column(pd.array([True, False], "boolean")), [True, False]),
        (a_column(pd.array([True, None], "boolean")), [1, np.nan]),
        (a_column(pd.array(["a", None], "string")), ["a", ""]),
        (a_column(pd.Categorical(["1", None])), ["1", ""]),
        (a_column(np.array([1, "a"], object)), ["1", "a"]),
        (lambda r: along(pd.CategoricalIndex(["a", "b"]))(r).isel(x=0), "a"),
        (lambda r: along(pd.CategoricalIndex(["a", "b"]))(r).stack(y=["x", "seed"]), list("aabb")),
        (
            lambda r: r[["rmse"]].groupby_bins("trial", [0, 1, 3]).mean().rename(trial_bins="x"),
            ["(0, 1]", "(1, 3]"],
        ),
    ],
)
def test_pandas_types_are_saved_as_their_values(tmp_path, make, expected):
    made = make(quick_run(seeds=[0, 1]))
    meetcuda.save_result(made, tmp_path / "a.nc")
    found = meetcuda.load_result(tmp_path / "a.nc")
    np.testing.assert_array_equal(found.rmse, made.rmse)
    np.testing.assert_array_equal(found.x, expected)
    assert found.x.dtype.kind.replace("O", "U") == np.asarray(expected).dtype.kind


def test_an_attribute_is_saved_or_refused(tmp_path):
    result, path = quick_run(), tmp_path / "a.nc"
    result.rmse.attrs["masked"] = [False, True]
    meetcuda.save_result(result.assign_attrs(lesioned=True, source=tmp_path), path)
    found = meetcuda.load_result(path)
    assert (found.lesioned, found.source, list(found.rmse.masked)) == (1, str(tmp_path), [0, 1])
    for wrong in ({"a": None}, {"a": {}}, {"a": [1, [2]]}, {"CLASS": "x"}, {3: 1}):
        with pytest.raises(InputError, match="netCDF cannot hold"):
            meetcuda.save_result(result.assign_attrs(wrong), path, overwrite=True)
    assert meetcuda.load_result(path).identical(found)


@pytest.mark.slow
def test_results_are_saved_while_a_dask_client_is_open(tmp_path):
    result, path = quick_run(seeds=[0, 1]), tmp_path / "a.nc"
    local = {"host": "127.0.0.1", "protocol": "tcp://", "local_directory": tmp_path}
    local |= dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with LocalCluster(n_workers=1, processes=False, **local) as cluster, Client(cluster):
        for made in (result, result.chunk(seed=1), result.chunk(seed=1).persist()):
            meetcuda.save_result(made, path, overwrite=True)
            assert meetcuda.load_result(path).identical(result)
        with pytest.raises(InputError, match="netCDF cannot hold"):
            meetcuda.save_result(result.assign_attrs(a=None), path, overwrite=True)
