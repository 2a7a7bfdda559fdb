"""Many readouts over one reservoir have the bits of full runs."""

from concurrent.futures import CancelledError

import numpy as np
import pytest
import torch

import meetcuda
from helpers import QUICK, backend_named
from meetcuda.meet import shared
from meetcuda.model.parameters import resolve
from meetcuda.task.trials import draw_trials

PARAMS = QUICK | {"feedback_gain": 0, "noise_sd": 1}
WHAT_RATES, WHEN_RATES = (0.3, 2.0, 5.0), (0.1, 1.0, 10.0)
SCHEDULES = [
    meetcuda.Schedule.from_sequence(
        [("A", 6), None, ("B", 30), ("A", 0), ("B", 12)], "AB", cues=list("xyxxy")
    ),
    meetcuda.Schedule.from_sequence([("B", 20), ("A", None), ("A", 9)], "AB"),
]


def readouts(backend, rule, params, threads=1, keep_going=lambda: True):
    p = resolve("paper", params)
    sequences = [
        shared.TrialsAndRates(draw_trials(s, p, 3), WHAT_RATES, WHEN_RATES) for s in SCHEDULES
    ]
    what, when = np.zeros((2, 3, 5, 2), backend.dtype), np.zeros((2, 3, 5, 40, 2), backend.dtype)

    def tested(which, trials, own_what, own_when):
        what[which, :, trials], when[which, :, trials] = own_what, own_when

    shared.run_shared(sequences, p, rule, 2, 3, backend, tested, keep_going, threads)
    return what, when


@pytest.mark.parametrize(
    ("rule", "changes"),
    [
        ("hebbian", {"gate_after_event": 0.2}),
        ("hebbian", {"gated": False}),
        ("calibrated", {"n_neurons": 250}),
        ("offline", {"gate_after_event": 0}),
        ("single", {}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the gate picks no channel")
def test_each_readout_has_the_bits_of_a_full_run(native, rule, changes, monkeypatch):
    monkeypatch.setattr(shared, "MAX_STRETCH_TRIALS", 2)
    what, when = readouts(native, rule, PARAMS | changes, 2 if native.threaded else 1)
    for place, schedule in enumerate(SCHEDULES):
        for rate, pair in enumerate(zip(WHAT_RATES, WHEN_RATES, strict=True)):
            rates = dict(zip(("learning_rate_what", "learning_rate_when"), pair, strict=True))
            params = PARAMS | changes | rates
            full = meetcuda.run(schedule, rule=rule, seeds=3, params=params, backend="cpu")
            own = place, rate, slice(schedule.trials)
            assert when[own].tobytes() == full.when.values.tobytes()
            assert rule == "single" or what[own].tobytes() == full.what.values.tobytes()


@pytest.mark.parametrize("rule", ["calibrated", "offline"])
def test_the_reference_agrees(rule):
    params = PARAMS | {"noise_sd": 0, "recurrent_gain": 0, "gate_after_event": 0.5}
    found, expected = (readouts(backend_named(n), rule, params) for n in ("cpu", "reference"))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours[0], theirs[0], atol=2e-3)


def test_it_can_be_stopped():
    with pytest.raises(CancelledError):
        readouts(backend_named("cpu"), "hebbian", PARAMS, keep_going=lambda: False)


@pytest.mark.parametrize("device", ["cpu", "shim", "cuda"])
def test_the_op_refuses_what_could_go_out_of_bounds(device):
    backend = backend_named(device)
    good = {
        "traces": torch.ones(2, 2, 5, 32),
        "spans": torch.full((3, 2, 3), 2**30, dtype=torch.int32),
        "teaching": torch.ones(3, 2, 4),
        "rates": torch.ones(3),
        "weights": torch.zeros(3, 1, 32),
        "outputs": torch.zeros(3, 2, 5),
    }

    def call(tensors):
        on_device = [tensor.to(backend.device) for tensor in tensors.values()]
        backend.ops.run_readouts(*on_device, False, "")
        return on_device[-2].cpu()

    assert not call(good).any(), "a cue that has no weights sits the trial out"
    for name, tensor in good.items():
        for wrong in (tensor.double(), tensor[None], tensor[..., :-1].clone()):
            with pytest.raises((ValueError, RuntimeError), match=r"must|has shape"):
                call(good | {name: wrong})
