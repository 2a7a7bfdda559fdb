import platform

import numpy as np
import pytest
from scipy import special, stats

import meetcuda
from helpers import QUICK, assert_same_bits, own_network, quick_blocks, quick_run
from meetcuda.model import synapses
from meetcuda.model.quantiles import normal_quantiles


def test_a_drawn_network_is_the_presets_table():
    network = meetcuda.Network.draw(3)
    weights, inhibitory = network.weights, network.synapses.inhibitory
    assert (inhibitory.sum(), network.pool_size) == (200, 300)
    assert 40 < inhibitory[:300].sum() < 80, "the pool is a random sample"
    assert not weights.diagonal().any()
    assert (weights != 0).mean() == pytest.approx(0.3, abs=0.003)
    for rows, scale in ((~inhibitory, 1), (inhibitory, -4)):
        sizes = weights[rows][weights[rows] != 0] / (scale * 3 / np.sqrt(1000))
        assert sizes.min() > 0
        assert stats.kstest(sizes, "halfnorm").statistic < 0.03  # a level is 0.02 SD wide
        assert sizes.mean() == pytest.approx(np.sqrt(2 / np.pi), rel=0.01)
    ranges = {
        "a": ((0.01, 0.03), (0.05, 0.15)),
        "b": ((0.1, 0.3), (0.15, 0.25)),
        "c": ((-65, -45), (-70, -60)),
        "d": ((2, 6), (1, 3)),
    }
    for name, both in ranges.items():
        for cells, (low, high) in zip((~inhibitory, inhibitory), both, strict=True):
            values = getattr(network, name)[cells]
            assert stats.kstest(values, "uniform", (low, high - low)).pvalue > 0.001
    assert stats.kstest(network.bias, "norm", (1, 4)).pvalue > 0.001
    assert (network.feedback != 0).mean() == pytest.approx(0.1, abs=0.01)
    assert (network.feedback * np.where(inhibitory, -1, 1)).min() == 0


def test_the_normal_quantiles_are_scipys_on_x86():
    uniform = np.random.default_rng(0).random(100_000)
    tails = 2.0 ** (-52 * uniform - 1)
    p = np.concatenate([uniform, tails, 1 - tails])
    tolerance = 0 if platform.machine() == "x86_64" else 1e-14
    np.testing.assert_allclose(normal_quantiles(p), special.ndtri(p), rtol=tolerance)


def test_changing_one_part_redraws_no_other():
    usual, changed = (meetcuda.Network.draw(0, params={"bias_sd": sd}) for sd in (4, 1))
    differing = [k for k, v in usual.arrays().items() if not np.array_equal(v, changed.arrays()[k])]
    assert differing == ["bias"]


def test_draw_gives_the_network_of_a_run():
    timing = {name: value for name, value in QUICK.items() if name != "n_neurons"}
    network = meetcuda.Network.draw(5, params=QUICK)
    given = meetcuda.run(quick_blocks(), seeds=5, params=timing, network=network)
    assert_same_bits(given, quick_run(seeds=5))


def test_own_weights_keep_16_bits():
    weights = np.random.default_rng(0).normal(size=(40, 40))
    error = np.abs(own_network(40, weights=weights).weights - weights).max()
    assert error <= np.abs(weights).max() / 65534 * 1.0001


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": np.zeros((4, 5))}, r"weights has shape \(4, 5\)"),
        ({"bias": np.zeros(3)}, r"bias has shape \(3,\)"),
        ({"a": np.nan}, "a holds a value that is not finite"),
        ({"b": "fast"}, "b is not an array of numbers"),
        ({"feedback": np.zeros((9, 4))}, "feedback has shape"),
        ({"pool_size": 5}, "pool_size is 5"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(meetcuda.InputError, match=message):
        own_network(4, **changes)


def test_a_parameter_that_a_given_network_would_ignore_is_refused():
    with pytest.raises(meetcuda.InputError, match="n_neurons only shapes a drawn network"):
        quick_run(network=own_network(4))


@pytest.mark.parametrize(("n", "density"), [(1, 0.3), (333, 0), (333, 1), (2101, 0.3)])
def test_numpy_draws_what_the_compiled_code_draws(n, density, monkeypatch):
    params = {"n_neurons": n, "connection_density": density}
    assert synapses._compiled_drawing()
    compiled = meetcuda.Network.draw(5, params=params)
    monkeypatch.setattr(synapses, "_compiled_drawing", lambda: None)
    assert meetcuda.Network.draw(5, params=params).digest == compiled.digest


def test_a_sparse_network_takes_memory_by_its_synapses(tmp_path):
    params = {"n_neurons": 4000, "connection_density": 0.01}
    model = meetcuda.Model(params=params)
    assert sum(array.nbytes for array in model.network.stored().values()) < 4000**2 / 8
    model.save(tmp_path / "model")
    assert meetcuda.Model.load(tmp_path / "model").network.digest == model.network.digest
    dense = meetcuda.Network.restore(model.network.arrays(), model.network.pool_size)
    assert (dense.synapses.levels.shape, dense.digest) == ((1, 4000, 4000), model.network.digest)
