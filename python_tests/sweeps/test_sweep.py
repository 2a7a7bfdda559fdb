import numpy as np
import pytest
import xarray as xr

import meetcuda
from helpers import QUICK, contents, quick_blocks, quick_run
from meetcuda import InputError

GRID = {
    "schedules": [quick_blocks(5)],
    "rules": ["hebbian", "force"],
    "seeds": "0-1",
    "params": QUICK,
    "grid": {"bias_mean": [1, 3], "noise_sd": [0, 1, 2]},
}


def trials_run(grid, folder):
    reports = []
    meetcuda.sweep(grid, folder, progress=lambda done, total: reports.append(done))
    return reports[-1]


def test_a_sweep_is_one_array_of_ordinary_runs(tmp_path):
    meetcuda.sweep(GRID, tmp_path)
    sweep = meetcuda.open_sweep(tmp_path)
    assert sweep.rmse.dims == ("bias_mean", "noise_sd", "rule", "schedule", "seed", "trial")
    setting = {"bias_mean": 3, "noise_sd": 1}
    alone = quick_run(5, setting, rule="force", seeds=1, record=meetcuda.Recording(traces=False))
    found = sweep.sel(**setting, rule="force", seed=1)
    np.testing.assert_array_equal(found.rmse, alone.rmse)
    assert found.end_rmse.item() == pytest.approx(float(alone.rmse.mean()))
    whole = meetcuda.open_sweep_run(tmp_path, **setting, rule="force", seed=1)
    xr.testing.assert_identical(whole, alone)


def test_finished_runs_are_skipped_also_when_the_grid_grows(tmp_path):
    assert trials_run(GRID, tmp_path) == 24 * 5
    assert trials_run(GRID, tmp_path) == 0
    assert trials_run(GRID | {"seeds": "0-2"}, tmp_path) == 12 * 5


def test_an_interrupted_sweep_keeps_what_it_finished(tmp_path):
    def interrupt(done, total):
        if done >= 50:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        meetcuda.sweep(GRID, tmp_path, threads=1, progress=interrupt)
    status = meetcuda.open_sweep(tmp_path).status
    assert (status == "done").any()
    assert trials_run(GRID, tmp_path) == 5 * (status == "missing").sum() > 0


def test_a_run_that_diverges_is_recorded_and_the_others_go_on(tmp_path, native):
    grid = GRID | {"rules": "hebbian", "grid": {"inhibitory_a_max": [0.15, 9, 0.2]}}
    sweep = meetcuda.sweep(grid, tmp_path, backend=native).squeeze().isel(seed=1)
    assert sweep.status.values.tolist() == ["done", "diverged", "done"]
    assert "seed 1, trial 1" in sweep.failure.values[1]
    assert np.isnan(sweep.end_rmse).values.tolist() == [False, True, False]
    assert trials_run(grid, tmp_path) == 0


def test_one_at_a_time_makes_the_shared_run_once(tmp_path):
    grid = GRID | {"vary": "one-at-a-time", "grid": {"dt_ms": [0.5, 1], "noise_sd": [0, 1]}}
    assert trials_run(grid | {"record": {"traces": True}}, tmp_path) == 3 * 4 * 5
    sweep = meetcuda.open_sweep(tmp_path)
    assert sweep.parameter.values.tolist() == ["dt_ms", "dt_ms", "noise_sd", "noise_sd"]
    assert sweep.when.sel(time=0.5).notnull().values.reshape(4, -1).all(1).tolist() == [1, 0, 0, 0]
    assert len(meetcuda.plot_sweep(sweep).axes) == 2
    sweep.to_netcdf(tmp_path / "all.nc")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"bias_men": [1]}}, "did you mean 'bias_mean'"),
        ({"grid": {"pool_share": [0.5, 2]}}, "pool_share = 2, .*: pool_share is 2"),
        ({"grid": {"noise_sd": []}}, "noise_sd is an empty list"),
        ({"grid": {"noise_sd": [1, 1]}}, "stands twice"),
        ({"grid": {"n_neurons": [9]}}, r"both under \[params\] and under \[grid\]"),
        ({"rules": ["hebbian", "forse"]}, "did you mean 'force'"),
        ({"seeds": "0-99999"}, "1,200,000 runs is more than the limit"),
        ({"sedes": 1}, "unknown key 'sedes'"),
    ],
)
def test_a_bad_grid_is_refused_before_the_folder_is_made(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        meetcuda.sweep(GRID | changes, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_damaged_run_is_named_and_kept(tmp_path):
    meetcuda.sweep(GRID, tmp_path)
    path = next(tmp_path.rglob("seed-1.*"))
    path.write_bytes(path.read_bytes()[:-9])
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"seed-1.* is truncated.* Delete it"):
        meetcuda.sweep(GRID, tmp_path)
    assert contents(tmp_path) == before
