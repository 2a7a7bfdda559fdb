"""One seed gives one result, to the bit, however and wherever it is run."""

import numpy as np
import pytest

import meetcuda
import other_processors
import released_cases
from helpers import RULES, Case, assert_same_bits, backend_named, own_network, quick_run
from meetcuda.backends import selfcheck
from meetcuda.backends.layout import Counter, Logs, stack
from meetcuda.backends.program import Column, Flag
from meetcuda.meet import stretches

PAPER_TRIALS = [meetcuda.Block({"A": 0.5, "B": 0.5}, {"A": 30, "B": 90}, 2)]
SILENT = {"bias_mean": -5, "bias_sd": 0, "cue_gain": 0}
ALL_FIRING = {"bias_mean": 1e4, "recurrent_gain": 0.1}
CASES = {
    **{rule: {"rule": rule, "blocks": PAPER_TRIALS} for rule in RULES},
    **{f"{n} neurons": {"n_neurons": n, "bias_mean": 4} for n in (1, 17, 997, 1025, 2100)},
    "force, strided": {"rule": "force", "n_neurons": 1100, "pool_share": 0.15, "forgetting": 0.99},
    "force, bounded": {"rule": "force", "forgetting": 0.9, "covariance_bound": 1, "pool_share": 1},
    "pool past one sweep": {"rule": "calibrated", "n_neurons": 1200, "pool_share": 1},
    "noise, dt 0.5": {"noise_sd": 3, "dt_ms": 0.5, "n_neurons": 333, "stimulus_gain": 4},
    "none firing": SILENT,
    "all firing": {"n_neurons": 1024, **ALL_FIRING},
    "sparse": {"n_neurons": 1100, "connection_density": 0.03},
    "sparse, all firing": {"n_neurons": 1024, "connection_density": 0.03, **ALL_FIRING},
    "sparse, past 16 bits, all firing": {
        "network": own_network(
            1024, bias=1e4, weights=np.eye(1024)[[0] * 1024] * np.linspace(-1, 3, 1024)[:, None]
        )
    },
    "sparse, many spikes": {"n_neurons": 2100, "connection_density": 0.03, "bias_mean": 12},
    "own sparse weights": {"network": released_cases.own_network(1100, 0.02)},
    "own weights": {"network": own_network(300)},
    "own weights, all firing": {"network": own_network(300, bias=1e4)},
}


@pytest.mark.parametrize("name", CASES)
def test_across_kernels(native, name):
    case = Case.create(**CASES[name])
    state, logs = case.run(native)
    expected_state, expected_logs = case.run(backend_named("cpu:portable"), budget=100_000)
    assert_same_bits(state, expected_state)
    assert_same_bits(logs, expected_logs)
    assert all(np.isfinite(array).all() for array in state)

    clock, spikes = state.counters[0, [Counter.CLOCK, Counter.SPIKES]]
    assert (spikes == 0) == ("none firing" in name)
    assert (spikes == clock * case.shape.n_neurons) == ("all firing" in name)


@pytest.mark.parametrize("case", list(selfcheck.cases()), ids=str)
def test_signals_interventions_and_readouts_across_kernels(case):
    assert selfcheck.differences(case, backend_named("cpu")) == []


@pytest.mark.toolchain
class TestOtherProcessors:
    @pytest.fixture(scope="class", params=other_processors.PROCESSORS)
    @staticmethod
    def processor(request):
        with other_processors.started(request.param) as backend:
            yield backend

    @pytest.mark.parametrize("name", CASES)
    def test_programs(self, processor, name):
        case = Case.create(**CASES[name])
        for both in zip(case.run(processor), case.run(backend_named("cpu")), strict=True):
            assert_same_bits(*both)

    @pytest.mark.parametrize("case", list(selfcheck.cases()), ids=str)
    def test_signals_steps_and_readouts(self, processor, case):
        assert selfcheck.differences(case, processor) == []

    def test_threads(self, processor):
        case = Case.create(n_neurons=2100, noise_sd=3)
        kernel, state = case.load(processor), case.start()
        kernel.threads = 3
        kernel.run(state, case.program, case.logs(), 2**40)
        assert_same_bits(state, case.run(backend_named("cpu"))[0])


@pytest.mark.parametrize("name", [name for name in CASES if name != "single"])
def test_step_kernel_equals_persistent_kernel(native, name):
    case = Case.create(**CASES[name])
    expected, _ = case.run(backend_named("cpu"))
    arguments = case.load(native).arguments(case.start(), case.program[:, :1].copy(), case.logs())
    for row in single_steps(case.program[0]):
        arguments["program"].copy_(arguments["program"].new_tensor(row))
        native.ops.step(**arguments)
    found = type(expected)(*(arguments[field].cpu().numpy() for field in expected._fields))
    expected.counters[:, Counter.ROW] = 0
    assert_same_bits(found, expected)


def single_steps(program):
    """Each row as steps, with what happens at its end left to the last step before that."""
    each_step = Flag.LEARN | Flag.DEFER | Flag.AVERAGE
    steps = []
    for row in program:
        during = row.copy()
        during[[Column.FLAGS, Column.RESTORE, Column.LABEL]] = row[Column.FLAGS] & each_step, 0, 0
        steps += [during.tolist() for _ in range(row[Column.STEPS])]
        if steps:
            steps[-1][Column.FLAGS] |= int(row[Column.FLAGS]) & ~int(each_step)
            steps[-1][Column.RESTORE] |= int(row[Column.RESTORE])
            steps[-1][Column.LABEL] |= int(row[Column.LABEL])
    return steps


@pytest.mark.parametrize("budget", [1, 70_001])
@pytest.mark.parametrize("rule", ["calibrated", "force"])
def test_across_pauses(native, rule, budget):
    case = Case.create(rule, noise_sd=1, forgetting=0.99)
    for found, expected in zip(case.run(native, budget), case.run(native), strict=True):
        assert_same_bits(found, expected)


def test_across_stretch_lengths(monkeypatch):
    record = meetcuda.Recording(spikes=True, variables=["voltage"], trials=[2, 3, 9], weights=True)
    expected = quick_run(10, record=record)
    for length in (1, 3):
        monkeypatch.setattr(stretches, "MAX_STRETCH_TRIALS", length)
        assert_same_bits(quick_run(10, record=record), expected)


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_across_threads_and_batches(native, threads):
    together = quick_run(seeds=[4, 0, 9, 2], threads=threads, backend=native)
    for seed in together.seed.values:
        assert_same_bits(together.sel(seed=[seed]), quick_run(seeds=[seed], backend="cpu"))


@pytest.mark.parametrize(
    "params",
    [{}, {"bias_mean": 12}, {"noise_sd": 3}, ALL_FIRING],
    ids=["few spikes", "many spikes", "noise", "all firing"],
)
def test_threads_that_share_one_network(params):
    case = Case.create(n_neurons=2100, **params)
    expected = case.run(backend_named("cpu"))[0]
    for threads, budget in ((2, 2**40), (5, 2**40), (3, 1_000_000)):
        kernel, state = case.load(backend_named("cpu")), case.start()
        kernel.threads = threads
        kernel.run(state, case.program, case.logs(), budget)
        assert_same_bits(state, expected)


def test_unlike_networks_share_one_call(native):
    cases = [Case.create("force", seed=s, noise_sd=s, forgetting=1 - s / 50) for s in range(3)]
    state = stack([case.start() for case in cases], np.float32)
    longest = max((case.logs() for case in cases), key=lambda logs: logs.when_log.size)
    logs = Logs(*(np.concatenate([log] * 3) for log in longest))
    program = np.concatenate([case.program for case in cases])
    native.load([case.member for case in cases], cases[0].shape).run(state, program, logs, 200_000)
    for index, case in enumerate(cases):
        assert_same_bits(state.member(index), case.run(backend_named("cpu"))[0])


def test_a_quiet_network_holds_no_subnormal_numbers():
    case = Case.create(bias_mean=-5, bias_sd=0, cue_gain=40)
    case.program[0, -1, [Column.STEPS, Column.WHEN_AT, Column.PROBE_AT]] = 4000, -1, -1
    state, _ = case.run(backend_named("cpu"))
    assert state.counters[0, Counter.SPIKES] > 0
    assert not state.neurons[0, 2:].any()
    assert not state.traces.any()
    assert np.float32(1e-38) * np.float32(0.1) > 0, "the floating-point mode was changed"
