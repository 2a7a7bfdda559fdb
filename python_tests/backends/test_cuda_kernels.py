"""Each CUDA kernel against the CPU's, at the edges of what it serves."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import backend_named
from meetcuda.backends.layout import Counter
from random_calls import STEPS, RandomCall, differences
from shim_library import ShimBackend

ENDLESS = 2**60
FULL = RandomCall(neurons=1024, pool=300)
FORCE = RandomCall(force=True)
PIPELINED = {
    "one neuron": RandomCall(neurons=1, pool=1, channels=1, bias=20),
    "half a warp of synapses": RandomCall(neurons=384, pool=321, noise=2),
    "graded, cues": RandomCall(neurons=600, pool=512, cues=3, graded=True, linear=True),
    "silent": RandomCall(bias=-20, input_gain=0),
    "all firing": replace(FULL, bias=1e4),
    "all firing, excitatory": replace(FULL, bias=1e4, inhibitory_share=0),
    "all firing, inhibitory": replace(FULL, bias=1e4, inhibitory_share=1),
    "all firing, two planes": replace(FULL, bias=1e4, planes=2),
    "few spikes": replace(FULL, bias=1),
    "eight events": RandomCall(channels=8, extras=True, graded=True, cues=2, noise=1),
    "three events, whole pool": RandomCall(neurons=1024, pool=1024, channels=3, extras=True),
    "two planes": RandomCall(planes=2, extras=True),
}
HELD = {
    "one band": replace(FORCE, neurons=20, pool=5, channels=1),
    "held bands only": replace(FORCE, pool=256, forgetting=0.99),
    "the paper's pool": replace(FULL, force=True),
    "ragged pool, bounded": replace(FORCE, pool=291, forgetting=0.9, noise=1),
    "eight events": replace(FORCE, channels=8, extras=True, graded=True, cues=2, planes=2),
    "all firing": replace(FORCE, neurons=1024, bias=1e4),
}
CASES = {
    **{f"pipelined, {name}": ("pipelined", call) for name, call in PIPELINED.items()},
    **{f"force, {name}": ("force", call) for name, call in HELD.items()},
    "strided, force": ("strided", replace(FORCE, neurons=400, pool=321, extras=True)),
    "strided, wide": ("strided", RandomCall(neurons=1025, extras=True, graded=True, cues=2)),
    "spread": ("spread", RandomCall(neurons=2048, extras=True, graded=True, cues=2)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_whole_program(gpu, name):
    kernel, call = CASES[name]
    expected = call.pauses(backend_named("cpu"), ENDLESS)
    assert differences(call.pauses(gpu, ENDLESS), expected) == []
    assert gpu.last_kernel() == kernel

    counters = np.frombuffer(expected[-1]["counters"], np.int64)
    assert np.isfinite(np.frombuffer(expected[-1]["readouts"], np.float32)).all()
    assert (counters[Counter.SPIKES] == 0) == ("silent" in name)
    assert (counters[Counter.SPIKES] == STEPS * call.neurons) == ("all firing" in name)
    assert (counters[Counter.BOUNDED_UPDATES] > 0) == (call.forgetting < 1)


@pytest.mark.parametrize("budget", [1, 60_000, 700_000])
@pytest.mark.parametrize(
    "call",
    [RandomCall(noise=1), RandomCall(extras=True, cues=2), replace(FORCE, forgetting=0.9)],
    ids=["plain", "general", "force"],
)
def test_a_launch_pauses_where_the_cpu_does(gpu, call, budget):
    expected = call.pauses(backend_named("cpu"), budget)
    assert differences(call.pauses(gpu, budget), expected) == []
    assert len(expected) == STEPS if budget == 1 else len(expected) < STEPS


@pytest.mark.parametrize("name", PIPELINED)
def test_the_step_kernel(gpu, name):
    call = PIPELINED[name]
    assert differences(call.single_steps(gpu), call.single_steps(backend_named("cpu"))) == []
    assert gpu.last_kernel() == "step"


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize("extras", [False, True])
def test_the_strided_kernels_serve_what_the_quick_ones_do(gpu, force, extras):
    call, cpu = RandomCall(force=force, extras=extras, graded=extras), backend_named("cpu")
    assert differences(call.pauses(gpu, 400_000, "strided"), call.pauses(cpu, 400_000)) == []
    assert gpu.last_kernel() == "strided"
    assert differences(call.single_steps(gpu, "strided"), call.single_steps(cpu)) == []
    assert gpu.last_kernel() == "strided"


@pytest.mark.parametrize(
    ("pool", "kilobytes", "kernel"),
    [(256, 64, "force"), (300, 64, "strided"), (300, 99, "force"), (320, 99, "strided")],
)
def test_the_shim_card_must_have_room_for_force(pool, kilobytes, kernel):
    shim = ShimBackend(shared_limit=kilobytes * 1024)
    call = replace(FORCE, neurons=320, pool=pool)
    shim.ops.run_program(**call.arguments(shim), budget=1)
    assert shim.last_kernel() == kernel


def run_readouts(backend, width, steps, deferred, instruction_set):
    random, count, trials = np.random.default_rng(0), 9, 2
    cues, onsets = (
        random.integers(-1, 2, (count, trials)),
        random.integers(0, steps, (count, trials)),
    )
    arrays = [
        random.random((trials, 2, steps, width), np.float32) / 10,
        np.stack([cues, onsets, onsets + 3], axis=-1).astype(np.int32),
        random.integers(3, size=(count, trials, 4)).astype(np.float32) / 2,
        random.random(count, np.float32),
        random.standard_normal((count, 2, width), np.float32),
        np.zeros((count, trials, steps), np.float32),
    ]
    tensors = [torch.tensor(array).to(backend.device) for array in arrays]
    backend.ops.run_readouts(*tensors, deferred, instruction_set)
    return [tensor.cpu().numpy().tobytes() for tensor in tensors[-2:]]


@pytest.mark.parametrize("deferred", [False, True])
@pytest.mark.parametrize(
    ("width", "steps", "asked", "kernel"),
    [
        (32, 1, "", "readouts"),
        (320, 18, "", "readouts"),
        (352, 7, "", "readouts"),
        (512, 16, "", "readouts"),
        (544, 5, "", "strided"),
        (320, 35, "strided", "strided"),
    ],
)
def test_the_readouts_kernels(gpu, width, steps, asked, kernel, deferred):
    expected = run_readouts(backend_named("cpu"), width, steps, deferred, "")
    assert run_readouts(gpu, width, steps, deferred, asked) == expected
    assert gpu.last_kernel() == kernel
