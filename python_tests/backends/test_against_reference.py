"""The kernels against the plain equations, one step at a time from states along real runs."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import meetcuda
from helpers import QUICK, RULES, Case, backend_named, own_network, quick_run
from meetcuda.backends.layout import Counter
from meetcuda.backends.program import Column
from meetcuda.model import equations

# Each row's error is measured against its largest value: a few float32 roundings of that.
TOLERANCE = 3e-6
# The kernels cut values below 1e-12 to zero, and their sigmoid stops at 1e-13.
FLOOR = 1e-11


def compare_along_run(case, backend, reference_case=None, every=1):
    kernel = case.load(backend)
    reference_case = reference_case or case
    reference = reference_case.load(backend_named("reference:float64"))
    state, rows_seen = case.start(), set()
    while (row := state.counters[0, Counter.ROW]) < case.program.shape[1]:
        found = case.one_step(kernel, state)
        if state.counters[0, Counter.CLOCK] % every == 0 or found.counters[0, Counter.ROW] != row:
            expected = reference_case.one_step(reference, state, np.float64)
            n = case.shape.n_neurons
            # The voltage is a sum of terms that reach 140 and more, however small it is itself.
            assert_close(found.neurons[:, 0, :n], expected.neurons[:, 0, :n], "voltage", 140)
            assert_close(found.neurons[:, 1:, :n], expected.neurons[:, 1:, :n], "neurons")
            for name in ("traces", "readouts", "covariance", "outputs"):
                assert_close(getattr(found, name), getattr(expected, name), name)
            np.testing.assert_array_equal(found.counters, expected.counters)
            rows_seen.add(row % 10)
        state = found
    assert rows_seen >= {2, 3, 4, 5, 8, 9}, "learning and test phases must both be compared"
    return state


def assert_close(found, expected, name, least_scale=0):
    scale = np.abs(expected).max(axis=-1, keepdims=True, initial=least_scale)
    assert (np.abs(found - expected) <= TOLERANCE * scale + FLOOR).all(), name


@pytest.mark.parametrize("rule", RULES)
def test_every_rule(native, rule):
    state = compare_along_run(Case.create(rule), native)
    assert state.counters[0, Counter.SPIKES] > 100
    assert np.abs(state.readouts[0, 0]).max() > 0


@pytest.mark.parametrize("n_neurons", [1, 17, 997, 1025])
@pytest.mark.parametrize("rule", ["hebbian", "force"])
@pytest.mark.slow
def test_awkward_sizes(native, rule, n_neurons):
    compare_along_run(Case.create(rule, n_neurons=n_neurons, bias_mean=4), native, every=7)


@pytest.mark.parametrize(
    "params",
    [
        {"dt_ms": 0.5},
        {"dt_ms": 2},
        {"noise_sd": 2},
        {"stimulus_gain": 10, "cue_sd": 1, "feedback_density": 1},
        {"gated": False, "tau_rise_ms": 3, "tau_decay_ms": 11, "filter_gain": 0.05},
        {
            "rule": "force",
            "forgetting": 0.95,
            "covariance_bound": 2,
            "alpha_what": 1,
            "pool_share": 1,
        },
    ],
    ids=lambda params: "-".join(params),
)
@pytest.mark.slow
def test_parameters(native, params):
    state = compare_along_run(Case.create(**params), native, every=3)
    assert (state.counters[0, Counter.BOUNDED_UPDATES] > 0) == ("forgetting" in params)


def test_own_weights(native):
    compare_along_run(Case.create(network=own_network(150)), native, every=3)


def test_eight_events(native):
    events = "ABCDEFGH"
    block = meetcuda.Block(dict.fromkeys(events, 0.12), {e: 3 * i for i, e in enumerate(events)}, 4)
    compare_along_run(Case.create("calibrated", [block], stimulus_gain=5, **QUICK), native, every=3)


def test_a_wrong_gate_is_caught():
    wrong = Case.create()
    wrong.program[..., Column.GATE] = 3
    with pytest.raises(AssertionError, match="readouts"):
        compare_along_run(wrong, backend_named("cpu"), Case.create())


def test_swapped_filter_constants_are_caught():
    wrong = Case.create(tau_rise_ms=20, tau_decay_ms=2)
    with pytest.raises(AssertionError, match="neurons"):
        compare_along_run(wrong, backend_named("cpu"), Case.create())


def test_spike_times_match_nest(backend):
    cells = json.loads((Path(__file__).parents[1] / "data/nest-cells.json").read_text())["cells"]
    arrays = {key: [cell[key] for cell in cells.values()] for key in ("a", "b", "c", "d", "bias")}
    network = meetcuda.Network.from_arrays(**arrays, weights=np.zeros((5, 5)))
    steps = 200 if backend.dtype == np.float64 else 80
    spikes = meetcuda.free_run(network, steps, backend=backend)
    assert (spikes.shape, spikes.dtype) == ((steps, 5), bool)
    for train, (name, cell) in zip(spikes.T, cells.items(), strict=True):
        assert np.flatnonzero(train).tolist() == [s for s in cell["spike_steps"] if s < steps], name


def test_weights_run_from_source_to_target(backend):
    network = meetcuda.Network.from_arrays(
        a=0.02, b=0.2, c=-65, d=8, bias=[10, 0, 0], weights=[[0, 900, 0], [0, 0, 0], [0, 0, 0]]
    )
    assert meetcuda.free_run(network, 50, backend=backend).any(axis=0).tolist() == [
        True,
        True,
        False,
    ]


def test_whole_runs_agree_in_their_statistics():
    kernel, reference = (
        quick_run(12, {"n_neurons": 200}, seeds=range(4), backend=name)
        for name in ("cpu", "reference")
    )
    assert float(kernel.firing_rate.mean()) == pytest.approx(
        float(reference.firing_rate.mean()), rel=0.02
    )
    assert float(kernel.rmse.mean()) == pytest.approx(float(reference.rmse.mean()), rel=0.03)


def test_noise_is_standard_normal_and_uncorrelated():
    draws = np.array([equations.noise(7, clock, 1000).numpy() for clock in range(300)])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    limit = 4 / np.sqrt(draws.size)
    assert abs((draws[1:] * draws[:-1]).mean()) < limit
    assert abs((draws[:, 1:] * draws[:, :-1]).mean()) < limit
