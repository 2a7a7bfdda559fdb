import copy
import multiprocessing
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch

import meetcuda
from helpers import QUICK, TINY, assert_same_bits, backend_named, own_network, quick_run
from meet_arrays import meet_as_arrays
from meetcuda import InputError, Simulator
from meetcuda.simulation import outputs as outputs_module

SMALL = {"n_neurons": 150, "noise_sd": 1}
RECORD = ["traces", "spikes"]


def simulator(backend="cpu", seeds=(0, 1), params=SMALL, **options):
    params = params | ({"forgetting": 0.99} if options.get("rule") == "force" else {})
    return Simulator(seeds, inputs=3, outputs=2, params=params, backend=backend, **options)


def arrays(steps=60):
    """Shared inputs and teacher, and a graded gate for each network that is sometimes shut."""
    random = np.random.default_rng(0)
    gate = random.random((2, steps, 2)) * (random.random((2, steps, 1)) < 0.7)
    held = random.normal(size=(steps, 3)).round()[np.arange(steps) // 2 * 2]
    return {"inputs": held, "teacher": random.random((steps, 2)), "gate": gate}


def assert_same_output(found, expected):
    for name, values in vars(expected).items():
        np.testing.assert_array_equal(getattr(found, name), values, err_msg=name)


@pytest.mark.parametrize("rule", ["hebbian", "force"])
def test_zeros_and_ones_give_the_bits_of_run(backend, rule):
    run = quick_run(4, rule=rule, seeds=3, backend=backend).sel(seed=3)
    given = meet_as_arrays(run)
    tested = given.pop("tested")
    cue = meetcuda.Network.draw(3, params=QUICK).cue_weights[None]
    own = Simulator(3, outputs=2, rule=rule, input_weights=cue, params=TINY, backend=backend)
    out = own.run(**given)
    np.testing.assert_array_equal(out.outputs[0, tested].reshape(run.when.shape), run.when)
    np.testing.assert_array_equal(out.identity[0, tested & given["read_identity"]], run.what)
    assert run.when.std() > 0.01


@pytest.mark.parametrize("rule", ["hebbian", "force"])
@pytest.mark.parametrize("readout", ["sigmoid", "linear"])
@pytest.mark.parametrize("n_neurons", [150, 1100, 2100])
def test_every_kernel_gives_the_same_bits_in_pieces(native, rule, readout, n_neurons):
    options = {
        "rule": rule,
        "readout": readout,
        "params": SMALL | {"n_neurons": n_neurons, "pool_share": 0.05},
    }
    whole, pieces = simulator("cpu:portable", **options), simulator(native, **options)
    expected = whole.run(**arrays(), record=RECORD, bin=4)
    outputs = [
        pieces.run(**{name: a[..., span, :] for name, a in arrays().items()}, record=RECORD, bin=4)
        for span in (slice(0, 4), slice(4, 4), slice(4, 60))
    ]
    for name in ("outputs", *RECORD):
        np.testing.assert_array_equal(
            np.hstack([getattr(o, name) for o in outputs]), getattr(expected, name)
        )
    assert_same_bits(pieces.state(), whole.state())
    assert whole.weights.any()


@pytest.mark.parametrize("rule", ["hebbian", "force"])
@pytest.mark.parametrize("readout", ["sigmoid", "linear"])
def test_against_the_plain_equations(native, rule, readout):
    kernel, plain = (
        simulator(b, rule=rule, readout=readout) for b in (native, "reference:float64")
    )
    for step in range(0, 60, 2):  # two steps at a time, before rounding can move a spike
        plain.restore(kernel.state())
        given = {name: a[..., step : step + 2, :] for name, a in arrays().items()}
        found, expected = (each.run(**given, record=RECORD, bin=2) for each in (kernel, plain))
        for name in ("outputs", *RECORD):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-5)
        np.testing.assert_allclose(kernel.weights, plain.weights, atol=1e-5)
    assert np.abs(kernel.weights).max() > 1e-3


def test_bins_are_means_and_inner_pieces_change_nothing(monkeypatch):
    each_step = simulator().run(**arrays(), record=RECORD)
    binned = simulator().run(**arrays(), record=RECORD, bin=25)
    for name in ("outputs", *RECORD):
        means = [part.mean(axis=1) for part in np.split(getattr(each_step, name), [25, 50], axis=1)]
        np.testing.assert_allclose(getattr(binned, name), np.stack(means, axis=1), atol=1e-6)
    monkeypatch.setattr(outputs_module, "PIECE_BYTES", 1)
    assert_same_output(simulator().run(**arrays(), record=RECORD), each_step)
    assert_same_output(simulator().run(**arrays(), record=RECORD, bin=25), binned)


def test_the_gate_scales_the_rate():
    given = arrays()
    del given["gate"]
    half, slow = simulator(), simulator(params=SMALL | {"learning_rate_when": 5})
    assert_same_output(half.run(**given, gate=0.5), slow.run(**given))
    shut = simulator(rule="force")
    covariance = shut.state().covariance
    shut.run(**given, gate=0)
    assert not shut.weights.any()
    np.testing.assert_array_equal(shut.state().covariance, covariance)


@pytest.mark.parametrize("rule", ["hebbian", "force"])
def test_a_linear_readout_learns_beyond_0_and_1(rule):
    wave = np.sin(np.arange(6000) / 40)[:, None]
    own = Simulator(inputs=1, readout="linear", rule=rule)
    own.run(wave, 3 * wave)
    assert np.corrcoef(own.run(wave[:1000]).outputs[0, 200:, 0], wave[200:1000, 0])[0, 1] > 0.8


def test_weights_can_be_set_and_give_the_outputs():
    own = simulator(readout="linear")
    own.weights = weights = np.random.default_rng(0).normal(size=(2, 45))
    out = own.run(arrays()["inputs"], record="traces")
    np.testing.assert_allclose(out.outputs, out.traces @ weights.T, atol=1e-5)
    with pytest.raises(ValueError, match="read-only"):
        own.weights[0] = 0


@pytest.mark.parametrize("options", [{"rule": "force"}, {"network": own_network(90), "params": {}}])
def test_state_is_copied_restored_and_saved(native, options, tmp_path):
    own = simulator(native, **options)
    first = own.run(**arrays())
    state, twins = (
        own.state(),
        [copy.copy(own), copy.deepcopy(own), pickle.loads(pickle.dumps(own))],
    )
    own.save(tmp_path / "own.safetensors")
    expected = own.run(**arrays())
    own.restore(state)
    for twin in (own, *twins, Simulator.load(tmp_path / "own.safetensors", backend="cpu")):
        assert_same_output(twin.run(**arrays()), expected)
    own.reset()
    assert_same_output(own.run(**arrays()), first)


def test_tensors_in_give_tensors_out(native):
    tensors = {name: torch.tensor(a).to(native.device) for name, a in arrays().items()}
    out = simulator(native).run(**tensors)
    assert out.outputs.device == native.device
    np.testing.assert_array_equal(out.outputs.cpu(), simulator().run(**arrays()).outputs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": np.zeros((60, 4))}, r"inputs has shape \(60, 4\)"),
        ({"gate": np.zeros((3, 60, 2))}, r"gate has shape \(3, 60, 2\)"),
        ({"teacher": np.zeros((59, 2))}, "teacher has 59"),
        ({"teacher": np.where(np.eye(60, 2, -7), np.nan, 0)}, r"teacher\[7, 0\] is nan"),
        ({"inputs": np.full((60, 3), 1e300)}, r"inputs\[0, 0\]"),
        ({"inputs": np.ma.masked_equal(np.eye(60, 3), 1)}, "inputs has masked entries"),
        ({"inputs": [["a"] * 3] * 60}, "inputs holds"),
        ({"record": ["trace"]}, "did you mean 'traces'"),
        ({"bin": 0}, "bin is 0"),
        ({"label": np.ones((60, 2))}, "go together"),
        ({"average": np.full(60, 0.5)}, "average must hold only 0 and 1"),
        (dict.fromkeys(arrays()) | {"steps": 10**11, "record": RECORD}, "GB of memory.*traces"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(change, message):
    own = simulator()
    own.run(**arrays())
    before = own.state()
    with pytest.raises(InputError, match=message):
        own.run(**arrays() | change)
    assert_same_bits(own.state(), before)


def test_divergence_names_its_step_and_changes_nothing(native):
    own, given = simulator(native), arrays()
    before = own.state()
    given["inputs"][40] = 3e38
    with pytest.raises(meetcuda.DivergenceError, match=r"seed 0, step 40: voltage"):
        own.run(**given)
    assert_same_bits(own.state(), before)
    assert_same_output(own.run(**arrays()), simulator().run(**arrays()))


@pytest.mark.slow
def test_a_long_call_hears_ctrl_c():
    code = """
import meetcuda
own = meetcuda.Simulator(range(3))
print(flush=True)
try:
    own.run(steps=10**10, bin=10**6)
except KeyboardInterrupt:
    print(own.state().counters.sum())
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True
    ) as process:
        process.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0] == "0\n"


def step_in_parallel():
    meetcuda.Stepper(range(40), params=TINY, backend=backend_named("cpu")).step()
    simulator().run(steps=5)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_step():
    step_in_parallel()
    torch.ones(10**6).sum()  # torch's own threads are started too
    child = multiprocessing.get_context("fork").Process(target=step_in_parallel)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copied_stepper_goes_its_own_way(native, duplicate):
    stepper = meetcuda.Stepper([0, 1], params=TINY, backend=native)
    stepper.set(cue=True, gate=[0], teacher=[0])
    stepper.current[:, :5] = 9
    for _ in range(10):
        stepper.step()
    twin = duplicate(stepper)
    for each in [stepper] * 10 + [twin] * 10:
        each.step()
    assert_same_bits(twin.state(), stepper.state())
    assert torch.equal(twin.when, stepper.when)


def test_a_rule_of_ones_own(tmp_path):
    assert quick_run(rule=meetcuda.Rule(provisional=True)).identical(quick_run(rule="calibrated"))
    own = quick_run(rule=meetcuda.Rule(provisional=True, least_squares=True))
    assert not own.when.equals(quick_run(rule="force").when)
    meetcuda.save_result(own, tmp_path / "a.nc")
    assert_same_bits(meetcuda.rerun(meetcuda.load_result(tmp_path / "a.nc")), own)
    assert meetcuda.plot(own).axes


def test_an_identity_needs_steps_to_average():
    own, ends = simulator(), np.arange(60) % 30 == 29
    labelled = {"learn_identity": ends, "label": np.tile([1, 0], (60, 1))}
    with pytest.raises(InputError, match="mean of no steps"):
        own.run(**labelled)
    for given in ({"read_identity": ends}, labelled | {"average": np.arange(60) < 30}):
        with pytest.warns(UserWarning, match="mean of no steps"):
            own.run(**given)
    own.run(average=np.ones(30))
    own.run(**{name: values[30:] for name, values in labelled.items()})


def test_a_binned_identity_is_the_latest_reading():
    given = {
        "average": np.ones(60),
        "learn_identity": np.arange(60) % 7 == 3,
        "label": np.eye(60, 2, -3),
    }
    each_step, binned = (simulator().run(**given, bin=bin).identity for bin in (1, 25))
    np.testing.assert_array_equal(binned, each_step[:, [24, 49, 59]])


@pytest.mark.parametrize("call", ["run", "state", "reset"])
def test_a_state_that_no_longer_fits_in_memory_is_refused(monkeypatch, call):
    own = Simulator(rule="force", params={"n_neurons": 1500, "pool_share": 1})
    monkeypatch.setattr("meetcuda.limits.available_memory", lambda: 10**7)
    with pytest.raises(InputError, match="GB of memory"):
        getattr(own, call)(**({"steps": 1} if call == "run" else {}))
