"""What Python users pass and do without a thought: NumPy values, copies, forks and notebooks."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from jupyter_client import KernelManager

import meetcuda
from helpers import QUICK, TINY, assert_same_bits, own_network, quick_blocks, quick_run
from meetcuda import Block, InputError, Parameters, Recording, Schedule, TrialOptions

COPIERS = pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
)
CELLS = {"a": 0.02, "b": 0.2, "c": -65, "d": 8, "bias": 4}


@pytest.mark.parametrize("wrap", [lambda value: np.array(value)[()], np.array, xr.DataArray])
def test_numpy_and_xarray_values_stand_for_pythons(wrap, tmp_path):
    def run(w, folder):
        block = Block({"A": w(0.5)}, {"A": w([6, 20])}, w(3))
        return meetcuda.run(
            Schedule([block], w("mine"), w(["A"]), time_scale=w(1.0)),
            rule=w("force"),
            preset=w("tuned"),
            seeds=w([1, 2]),
            params={name: w(value) for name, value in QUICK.items()},
            backend=w("cpu"),
            threads=w(1),
            record=Recording(w(True), w(["voltage"]), w([0, 3]), w([2]), w(False), w(True)),
            checkpoint=tmp_path / folder,
            checkpoint_every=w(5),
        )

    found = run(wrap, "wrapped")
    xr.testing.assert_identical(found, run(lambda value: value, "plain"))
    meetcuda.save_result(found, tmp_path / "a.nc")
    meetcuda.plot_raster(found, wrap(2), wrap(1))
    assert meetcuda.end_of_block(found.rmse, wrap(2)).shape == (2, 1)
    assert meetcuda.free_run(meetcuda.Network.draw(wrap(1), params=QUICK), wrap(5)).shape == (5, 70)
    stepper = meetcuda.Stepper(wrap(0), channels=wrap(2), params=TINY)
    stepper.set(cue=wrap(True), gate=wrap([0, 1]))
    assert stepper.controls[0, [2, 4]].tolist() == [1, 3]
    grid = {"schedules": [quick_blocks()], "params": QUICK, "grid": {"noise_sd": [wrap(1)]}}
    meetcuda.sweep(grid | {"seeds": wrap([4])}, tmp_path / "sweep")
    assert meetcuda.open_sweep_run(tmp_path / "sweep", seed=wrap(4), noise_sd=wrap(1)).seed == 4


def test_parts_of_a_result_can_be_passed_back(tmp_path):
    result = quick_run(seeds=[3, 5])
    assert_same_bits(quick_run(seeds=result.seed), result)
    block = Block(result.probability.isel(trial=0), {"A": 6, "B": 20}, result.trial[-1])
    assert block == quick_blocks()[0]
    model = meetcuda.Model(result.seed[0], params=QUICK, events=result.channel)
    assert model.train(block).rmse.equals(result.rmse[:1])
    model.save(tmp_path / "model")


@pytest.mark.parametrize("mask", [[False, True], np.array([False, True])])
def test_a_mask_is_not_read_as_indices(mask):
    for call in (
        lambda: Recording(spikes=True, neurons=mask),
        lambda: Recording(spikes=True, trials=mask),
        lambda: meetcuda.Stepper(params=TINY).set(gate=mask),
        lambda: quick_run(seeds=mask),
        lambda: quick_run(threads=mask[1]),
        lambda: own_network(5, pool_size=mask[1]),
    ):
        with pytest.raises(InputError, match="whole number"):
            call()


def test_parameters_serve_as_params():
    found = meetcuda.run(quick_blocks(), preset="tuned", params=Parameters(**QUICK))
    assert_same_bits(found, quick_run(preset="tuned"))


@pytest.mark.parametrize("n", [20, 1200])
@pytest.mark.parametrize("form", ["csr", "coo", "csc", "lil"])
def test_sparse_weights(n, form):
    weights = scipy.sparse.random(n, n, 0.02, form, random_state=0)
    sparse, dense = (
        meetcuda.Network.from_arrays(**CELLS, weights=w) for w in (weights, weights.toarray())
    )
    assert sparse.digest == dense.digest
    np.testing.assert_allclose(sparse.weights, weights.toarray(), atol=2e-5)


def test_reading_options_serve_everywhere_and_a_model_keeps_its_time_scale(tmp_path):
    (first := tmp_path / "1.csv").write_text("kind,isi\nA,200\nB,300\n")
    (second := tmp_path / "2.csv").write_text("kind,isi\nA,20\nB,30\n")
    reading = TrialOptions(event_column="kind")
    table = meetcuda.regressors(first, reading=reading, seeds=0, params=QUICK)
    assert table.equals(meetcuda.regressors(first, event_column="kind", seeds=0, params=QUICK))
    model = meetcuda.Model(params=QUICK)
    assert model.train(first, reading=reading).isi.values.tolist() == [[20, 30]]
    model.save(tmp_path / "model")
    later = meetcuda.Model.load(tmp_path / "model").train(second, reading=reading)
    assert later.isi.values.tolist() == [[2, 3]]


@COPIERS
def test_a_copied_network_stays_read_only(duplicate):
    network = own_network(30)
    twin = duplicate(network)
    assert twin.digest == network.digest
    assert not any(array.flags.writeable for array in twin.arrays().values())


def test_a_network_that_is_forced_to_change_changes_its_digest():
    network = own_network(30)
    before = network.digest
    network.bias.flags.writeable = True
    network.bias[:] += 1
    assert network.digest != before


@COPIERS
def test_values_copy(duplicate):
    values = [quick_blocks()[0], Schedule(quick_blocks()), Parameters(noise_sd=1)]
    for value in (*values, Recording(spikes=True), TrialOptions(cue="a", events=["b"])):
        assert duplicate(value) == value


@COPIERS
def test_a_copied_model_goes_its_own_way(duplicate):
    model = meetcuda.Model(params=QUICK)
    model.train(quick_blocks())
    twin = duplicate(model)
    assert_same_bits(twin.train(quick_blocks()), model.train(quick_blocks()))


@pytest.mark.parametrize(
    "call",
    [
        lambda: quick_run(seeds=itertools.count()),
        lambda: quick_run(seeds=range(10**30)),
        lambda: meetcuda.run(itertools.cycle(quick_blocks())),
        lambda: Block({"A": 1}, {"A": range(10**12)}),
        lambda: Schedule.from_sequence(itertools.repeat(None), ["A"]),
        lambda: Recording(spikes=True, neurons=range(10**30)),
        lambda: meetcuda.Model(events=itertools.repeat("A")),
        lambda: meetcuda.Network.from_arrays(**CELLS, weights=np.broadcast_to(0, (10**6, 10**6))),
        lambda: meetcuda.Network.from_arrays(**CELLS, weights=scipy.sparse.eye(10**6)),
        lambda: meetcuda.sweep({"schedules": "fig7", "grid": {"bias_mean": range(10**9)}}, "-"),
        lambda: meetcuda.sweep(
            {"schedules": "fig7", "grid": {"bias_mean": range(900), "cue_gain": range(900)}}, "-"
        ),
    ],
)
def test_what_is_endless_is_refused(call):
    with pytest.raises(InputError, match="limit of"):
        call()


@pytest.mark.slow
def test_a_fresh_notebook_shows_the_picture(tmp_path):
    manager = KernelManager(transport="ipc", ip=str(tmp_path / "k"))
    manager.start_kernel()
    try:
        client, shown = manager.client(), []
        client.start_channels()
        client.wait_for_ready(120)
        client.execute_interactive(
            "import meetcuda as m; m.plot(m.run('fig4a', params={'n_neurons': 30}))",
            timeout=120,
            output_hook=lambda message: shown.extend(message["content"].get("data", ())),
        )
        client.stop_channels()
    finally:
        manager.shutdown_kernel(now=True)
    assert shown.count("image/png") == 1
