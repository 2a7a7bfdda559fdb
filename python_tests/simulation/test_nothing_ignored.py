"""A value that cannot act, or acts otherwise than meant, gets a warning."""

import copy
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import meetcuda
from helpers import assert_same_bits, quick_run
from meetcuda import InputError, Simulator, Stepper

SMALL = {"n_neurons": 60}
BASE = meetcuda.Parameters(n_neurons=60, bias_mean=6)
INPUTS = np.random.default_rng(0).normal(size=200)
UNUSUAL = {
    "n_neurons": 61,
    "filter_gain": 0.03,
    "rmse_ms": 50,
    "event_draw": "exact",
    "gated": False,
    "inhibitory_c_min": -75,
    "dt_ms": 0.5,
    "forgetting": 0.95,
    "covariance_bound": 0.1,
}


def simulated(rule, params):
    simulator, last = Simulator(inputs=1, rule=rule, params=params), np.arange(200) % 100 == 99
    identity = {"average": ~last, "learn_identity": last, "label": last}
    simulator.run(INPUTS, INPUTS > 0, **identity)
    return simulator.state()


def stepped(rule, params):
    stepper = Stepper(least_squares=rule == "force", params=params, backend="cpu")
    for step in range(200):
        label = [0] if step % 100 == 99 else None
        stepper.set(cue=True, stimulus=[0], teacher=[0], gate=[0], average=True, label=label)
        stepper.step()
    return stepper.state()


@pytest.mark.parametrize("rule", ["hebbian", "force"])
@pytest.mark.parametrize("run", [simulated, stepped])
def test_a_parameter_has_an_effect_or_a_warning_and_never_both(run, rule):
    # P meets its bound only if it grows.
    base = {"n_neurons": 60, "bias_mean": 6} | ({"forgetting": 0.99} if rule == "force" else {})
    usual = run(rule, base)
    for name, value in BASE:
        value = UNUSUAL[name] if name in UNUSUAL else value * 0.8 or 0.5
        with warnings.catch_warnings(record=True, action="always") as warned:
            state = run(rule, base | {name: value})
        changed = any(not np.array_equal(*pair) for pair in zip(state, usual, strict=True))
        assert changed != any(name in str(warning.message) for warning in warned), name


@pytest.mark.parametrize(("name", "value"), [("current", 20), ("voltage", 0), ("when", 1)])
def test_assigning_to_a_steppers_tensor_writes_into_it(native, name, value):
    assigned, written, left = (Stepper(params=SMALL, backend=native) for _ in range(3))
    setattr(assigned, name, torch.full(getattr(left, name).shape, value))
    getattr(written, name)[:] = value
    for stepper in (assigned, written, left):
        stepper.step()
    assert_same_bits(assigned.state(), written.state())
    assert not np.array_equal(assigned.state().neurons, left.state().neurons)
    with pytest.raises(InputError, match="has shape"):
        setattr(assigned, name, np.zeros(7))


def test_a_stepper_keeps_no_autograd_graph():
    stepper, layer = Stepper(params=SMALL, backend="cpu"), torch.nn.Linear(60, 60)
    for _ in range(3):
        stepper.current[:] = layer(stepper.spikes.float())
        stepper.voltage += layer(stepper.spikes.float())
        stepper.step()
    assert (stepper.current.grad_fn, stepper.voltage.grad_fn) == (None, None)
    assert copy.deepcopy(stepper).current.equal(stepper.current)


@pytest.mark.parametrize("options", [{"input_weights": np.ones((1, 60))}, {}])
def test_an_input_gain_that_cannot_act(options):
    with pytest.warns(UserWarning, match="input_gain has no effect"):
        Simulator(params=SMALL, input_gain=2, **options)


def test_a_teacher_beyond_the_sigmoid():
    Simulator(inputs=1, params=SMALL, readout="linear").run(INPUTS, INPUTS)
    Simulator(inputs=1, params=SMALL).run(INPUTS, INPUTS, gate=(INPUTS > 0) & (INPUTS < 1))
    with pytest.warns(UserWarning, match="teacher goes beyond 0 to 1"):
        Simulator(inputs=1, params=SMALL).run(INPUTS, INPUTS)


def test_frames_of_any_numeric_types():
    frame = pd.DataFrame({"cue": INPUTS > 0, "level": INPUTS, "count": 1}).convert_dtypes()
    first, second = (Simulator(inputs=3, params=SMALL) for _ in range(2))
    first.run(frame, frame.cue)
    second.run(frame.to_numpy(float), INPUTS > 0)
    assert_same_bits(first.state(), second.state())
    frame.loc[5, "level"] = pd.NA
    with pytest.raises(InputError, match=r"inputs\[5, 1\] is nan"):
        first.run(frame)


@pytest.mark.parametrize(
    ("level", "dt_ms", "overshoots"), [(-40, 1, False), (-70, 1, True), (-70, 0.5, False)]
)
def test_the_warning_of_overshoot_comes_when_inhibition_makes_spikes(level, dt_ms, overshoots):
    cells = meetcuda.Network.from_arrays(
        a=0.02, b=0.2, c=-65, d=8, bias=0, weights=np.zeros((5, 5))
    )
    simulator = Simulator(network=cells, input_weights=np.ones((1, 5)), params={"dt_ms": dt_ms})
    inputs = np.r_[np.linspace(0, level, 200), np.full(100, level), np.linspace(level, 0, 2000)]
    with warnings.catch_warnings(record=True, action="always") as warned:
        spikes = simulator.run(inputs, record=["spikes"]).spikes
    assert (spikes[0, :300].any(), bool(warned)) == (overshoots, overshoots)


def test_overshoot_from_a_bias_a_cue_a_pulse_or_an_injected_current():
    for params in ({"bias_mean": -60}, {"cue_gain": -70}):
        with pytest.warns(UserWarning, match="overshoot"):
            quick_run(params=params)
    with pytest.warns(UserWarning, match="overshoot"):
        Simulator(params=SMALL, input_weights=np.ones((1, 60))).run(-100 * np.eye(9)[8])
    stepper = Stepper(params=SMALL, backend="cpu")
    stepper.current = -70
    with pytest.warns(UserWarning, match="overshoot"):
        stepper.check_finite()


def test_calls_from_several_threads_run_one_after_another():
    inputs = np.tile(INPUTS, 100)
    in_order, shared = (Simulator(inputs=1, params=SMALL) for _ in range(2))
    for _ in range(4):
        in_order.run(inputs, inputs > 0)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: shared.run(inputs, inputs > 0), range(4)))
    assert_same_bits(shared.state(), in_order.state())


@pytest.mark.slow
def test_a_clone_that_hides_the_install_is_named(tmp_path):
    unbuilt = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(Path(meetcuda.__file__).parent, tmp_path / "meetcuda", ignore=unbuilt)
    (tmp_path / "setup.py").touch()
    # An editable install would lend the clone its kernel.
    code = "import sys, meetcuda; sys.modules['meetcuda._cpu'] = None; meetcuda.Simulator()"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert f"source folder {tmp_path}, which is not built and hides" in done.stderr
