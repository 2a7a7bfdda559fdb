"""Whatever xarray makes of a result saves whole, and plots or is refused by name."""

import numpy as np
import pytest
import xarray as xr
from elephant.conversion import binarize

import meetcuda
from helpers import QUICK, quick_blocks, quick_run

RECORD = meetcuda.Recording(spikes=True, variables=["voltage"], neurons=range(10))
LONG_NAMES = meetcuda.Block({"tone": 0.5, "touch": 0.5}, {"tone": 6, "touch": 20}, 6)


def joined(*results, along="seed"):
    return xr.concat(results, along, join="outer", data_vars="all")


def stages():
    model = meetcuda.Model(params=QUICK)
    return joined(*(model.train(quick_blocks()) for _ in range(2)), along="trial")


EDITS = {
    "one seed": (lambda r: r.sel(seed=1), None),
    "some trials": (lambda r: r.isel(trial=slice(2, 5)), None),
    "one channel in a list": (lambda r: r.sel(channel=["B"]), None),
    "some times": (lambda r: r.sel(time=slice(10, 30)), None),
    "transposed": (lambda r: r.transpose(), None),
    "more seeds": (lambda r: joined(r, quick_run(6, seeds=7)), None),
    "one trial": (lambda r: r.isel(trial=0), "select with a list"),
    "one channel": (lambda r: r.sel(channel="A"), "select with a list"),
    "no trials": (lambda r: r.isel(trial=[]), "no values"),
    "scattered trials": (lambda r: r.isel(trial=[0, 1, 5]), "even steps"),
    "mean of seeds": (lambda r: r.mean("seed", keep_attrs=True), "no 'seed'"),
    "no attributes": (lambda r: r.drop_attrs(), "no settings"),
    "renamed variable": (lambda r: r.rename(rmse="error"), "no 'rmse'"),
    "renamed dimension": (lambda r: r.rename(trial="n"), "no 'trial'"),
    "renamed events": (lambda r: r.assign_coords(channel=["tone", "flash"]), "stored schedule"),
    "other events": (
        lambda r: joined(r, meetcuda.run(LONG_NAMES, params=QUICK, seeds=7)),
        "unlike",
    ),
    "twice over": (lambda r: joined(r, r, along="trial"), "unlike|even steps"),
    "stages": (lambda r: stages(), "unlike"),
    "more decimals": (lambda r: r.assign(event=r.event + 0.25), None),
}


@pytest.mark.parametrize("name", EDITS)
@pytest.mark.slow
def test_an_edited_result(name, tmp_path):
    edit, refusal = EDITS[name]
    meetcuda.save_result(quick_run(6, seeds=[0, 1]), tmp_path / "first.nc")
    edited = edit(meetcuda.load_result(tmp_path / "first.nc"))
    meetcuda.save_result(edited, tmp_path / "second.nc")
    xr.testing.assert_equal(meetcuda.load_result(tmp_path / "second.nc"), edited)
    if refusal:
        with pytest.raises(meetcuda.InputError, match=refusal):
            meetcuda.plot(edited)
    else:
        assert meetcuda.plot(edited).axes


def test_a_heat_map_of_some_times_stands_at_those_times():
    figure = meetcuda.plot(quick_run().sel(time=slice(10, 29)))
    assert figure.axes[2].images[0].get_extent()[2:] == [10, 30]


def test_a_raster_names_the_event_that_came_whichever_channels_are_left():
    result = quick_run(6, record=RECORD)
    trial = result.trial[result.event[0] == 0][0]
    title = meetcuda.plot_raster(result.sel(channel=["B"]), trial).axes[0].get_title()
    assert title.endswith("event A")


def test_block_ends_of_runs_joined_end_to_end_are_refused():
    with pytest.raises(meetcuda.InputError, match="repeat"):
        meetcuda.end_of_block(xr.concat([quick_run().rmse] * 2, "trial"))


@pytest.mark.parametrize("dt_ms", [0.5, 1])
def test_elephant_bins_spike_trains_by_the_step(dt_ms):
    result = quick_run(params={"dt_ms": dt_ms, "bias_mean": 12}, record=RECORD)
    train = max(meetcuda.to_neo(result).segments[0].spiketrains, key=len)
    assert float(train.sampling_rate.rescale("Hz")) == 1000 / dt_ms
    assert np.sum(binarize(train)) == len(train) > 1
