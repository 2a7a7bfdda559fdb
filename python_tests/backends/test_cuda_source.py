"""The CUDA source on the host: races, barriers, and what its launcher promises."""

import faulthandler
import multiprocessing
import re
import sys

import numpy as np
import pytest
import torch

import meetcuda
from compiling import ROOT
from helpers import QUICK, TINY, Case, assert_same_bits, backend_named, quick_blocks, quick_run
from meetcuda.backends.layout import Counter, Logs, stack
from meetcuda.backends.selfcheck import barrier_differences, check_against_cpu
from meetcuda.meet import stretches
from random_calls import RandomCall, differences
from shim_library import BACKWARDS, FORWARDS, ShimBackend

pytestmark = pytest.mark.toolchain

BARRIERS = [
    (path.name, number)
    for path in sorted((ROOT / "csrc/cuda").iterdir())
    for number, line in enumerate(path.read_text().splitlines(), 1)
    if re.search(
        r"^ *MEET_BARRIER\(|(__syncthreads|__barrier_sync)\(.*; +//|while.*__nanosleep", line
    )
]
RACE_CASES = [
    RandomCall(neurons=700, pool=350, cues=2, graded=True),
    RandomCall(neurons=400, pool=280, force=True, forgetting=0.99),
    RandomCall(neurons=1100, pool=165, force=True),
    RandomCall(neurons=2100, pool=150, force=True, forgetting=0.99),
    RandomCall(neurons=1024, pool=600, channels=8, planes=2, extras=True),
    RandomCall(neurons=1024, bias=1e4),
    RandomCall(neurons=1100),
]


def check_for_races(removed=None):
    cpu, budget = backend_named("cpu"), 3_000_000
    for call in RACE_CASES:
        expected = call.pauses(cpu, budget), call.single_steps(cpu)
        for order in (FORWARDS, BACKWARDS, 2, 3):
            shim = ShimBackend(order)
            if removed:
                shim.controls.removed_file = removed[0].encode()
                shim.controls.removed_barrier = removed[1]
            assert differences(call.pauses(shim, budget), expected[0]) == []
            assert differences(call.single_steps(shim), expected[1]) == []


def test_the_race_check_knows_every_barrier():
    """Each needs a comment that says what it is for, but for the two within MEET_BARRIER."""
    source = "".join(path.read_text() for path in (ROOT / "csrc/cuda").iterdir())
    calls = re.findall(r"(?:__syncthreads|__barrier_sync|MEET_BARRIER|__nanosleep)\(.*;", source)
    assert len(calls) == len(BARRIERS) + 2


def test_thread_order_changes_nothing():
    check_for_races()


def _exit_3_on_a_mismatch(removed):
    faulthandler.disable()
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    try:
        check_for_races(removed)
    except (AssertionError, RuntimeError, ValueError):
        sys.exit(3)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("barrier", BARRIERS, ids=lambda barrier: f"{barrier[0]}:{barrier[1]}")
def test_every_barrier_is_needed(barrier):
    ShimBackend()
    # A kernel with a race may crash, so it gets a process of its own.
    process = multiprocessing.get_context("fork").Process(
        target=_exit_3_on_a_mismatch, args=[barrier]
    )
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode in (3, -11)


def test_the_step_op_is_one_guarded_launch_and_never_waits():
    shim = ShimBackend()
    stepper = meetcuda.Stepper([0, 1], params=TINY, backend=shim)
    stepper.step()
    assert (shim.controls.launches, shim.controls.guards, shim.controls.synchronizations) == (
        1,
        1,
        0,
    )


def test_the_step_op_ignores_offsets_that_it_cannot_check(gpu):
    wild, tame = (meetcuda.Stepper(params=TINY, backend=gpu) for _ in range(2))
    wild.controls[:, [0, 7, 8, 9]] = 2**30
    wild.step()
    tame.step()
    assert_same_bits(wild.state(), tame.state())


def test_a_failed_launch_raises_and_leaves_the_state_to_the_strided_kernel():
    shim, case = ShimBackend(), Case.create()
    shim.controls.failing_kernel = b"pipelined"
    state = case.start()
    arguments = case.load(shim).arguments(state, case.program, case.logs())
    with pytest.raises(RuntimeError, match="CUDA could not launch the kernel 'pipelined'"):
        shim.ops.run_program(**arguments, budget=2**40)
    assert_same_bits(state, case.start())
    shim.ops.run_program(**arguments | {"instruction_set": "strided"}, budget=2**40)
    assert shim.last_kernel() == "strided"
    assert_same_bits(state, case.run(backend_named("cpu"))[0])


def test_an_unknown_kernel_is_refused(gpu):
    case = Case.create()
    arguments = case.load(gpu).arguments(case.start(), case.program, case.logs())
    gpu.ops.run_program(**arguments | {"instruction_set": "avx2"}, budget=1)
    with pytest.raises(ValueError, match=r"instruction_set is 'quick'.*'strided'"):
        gpu.ops.run_program(**arguments | {"instruction_set": "quick"}, budget=1)


def test_one_launch_runs_many_trials_and_a_large_batch_is_split():
    shim = ShimBackend(batch=2)
    result = quick_run(8, seeds=range(5), backend=shim)
    assert (shim.controls.launches, shim.controls.synchronizations) == (3, 6)
    assert_same_bits(result, quick_run(8, seeds=range(5), backend="cpu"))


def test_a_program_is_checked_once_however_often_it_pauses():
    shim = ShimBackend()
    Case.create().run(shim, budget=100_000)
    assert shim.controls.launches > 10
    assert shim.controls.synchronizations == 2, "one for the program, and one for the counters"


@pytest.mark.parametrize(
    ("processors", "seeds", "spread"), [(5, 1, True), (7, 2, True), (3, 2, False)]
)
def test_large_networks_are_spread_only_over_blocks_that_run_at_once(processors, seeds, spread):
    shim = ShimBackend(processors=processors)
    options = {"params": {"n_neurons": 2100}, "seeds": range(seeds)}
    assert_same_bits(quick_run(1, backend=shim, **options), quick_run(1, backend="cpu", **options))
    assert shim.controls.cooperative_launches == spread


def test_a_refused_cooperative_launch_falls_back():
    shim, options = ShimBackend(processors=5), {"params": {"n_neurons": 2100}}
    shim.controls.refuse_cooperative = True
    assert_same_bits(quick_run(1, backend=shim, **options), quick_run(1, backend="cpu", **options))


@pytest.mark.parametrize("neurons", [1100, 2100])
def test_sparse_networks_are_delivered_from_their_lists(gpu, neurons):
    case = Case.create(
        blocks=quick_blocks(1), **QUICK | {"n_neurons": neurons, "connection_density": 0.02}
    )
    assert case.load(gpu).fixed["weights"].numel() == 0
    for found, expected in zip(case.run(gpu), case.run(backend_named("cpu")), strict=True):
        assert_same_bits(found, expected)


def test_the_long_check_notices_a_missing_barrier_between_blocks():
    p = meetcuda.Parameters(n_neurons=2100, pool_share=0.05, noise_sd=1)
    assert barrier_differences(ShimBackend(processors=6), p, 2, 60, False) == []
    broken = ShimBackend(processors=6)
    name, line = next(
        (name, line)
        for name, line in BARRIERS
        if "__nanosleep" in (ROOT / "csrc/cuda" / name).read_text().splitlines()[line - 1]
    )
    broken.controls.removed_file, broken.controls.removed_barrier = name.encode(), line
    assert "neurons" in barrier_differences(broken, p, 2, 60, False)


def test_the_next_stretch_is_queued_before_the_last_is_scored(gpu, monkeypatch):
    monkeypatch.setattr(stretches, "MAX_STRETCH_TRIALS", 2)
    events, compile_stretch = [], stretches._stretch
    monkeypatch.setattr(
        stretches, "_stretch", lambda *a: events.append("compile") or compile_stretch(*a)
    )
    result = quick_run(6, backend=gpu, progress=lambda done, total: events.append(done))
    assert events == [0, "compile", "compile", 2, "compile", 4, 6]
    assert_same_bits(result, quick_run(6, backend="cpu"))


def test_a_launch_is_shorter_when_its_blocks_must_take_turns():
    case, steps = Case.create(), []
    for size in (2, 8):  # the shim's card holds two blocks
        state = stack([case.start()] * size, np.float32)
        logs = Logs(*(log.repeat(size, axis=0) for log in case.logs()))
        kernel = ShimBackend(processors=2).load([case.member] * size, case.shape)
        kernel.run(state, case.program.repeat(size, axis=0), logs, 400_000, lambda: False)
        steps.append(state.counters[0, Counter.CLOCK])
    assert steps[1] == pytest.approx(steps[0] / 4, rel=0.15)


def test_the_first_use_check_passes_a_good_kernel_and_refuses_a_bad_one():
    check_against_cpu(ShimBackend())
    broken = ShimBackend()
    name, line = next(barrier for barrier in reversed(BARRIERS) if "least" in barrier[0])
    broken.controls.removed_file, broken.controls.removed_barrier = name.encode(), line
    with pytest.raises(meetcuda.BackendError, match="disagrees with the CPU kernel"):
        check_against_cpu(broken)


def test_steps_replay_from_a_cuda_graph():
    cuda = backend_named("cuda")
    replayed, direct = (meetcuda.Stepper([0, 1], backend=name) for name in (cuda, "cpu"))
    for stepper in (replayed, direct):
        stepper.set(cue=True, teacher=[0], gate=[0, 1])
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        with pytest.raises(meetcuda.InputError, match="a CUDA graph cannot hold it"):
            replayed.set()
        replayed.step()
    for _ in range(50):
        graph.replay()
        direct.step()
    assert_same_bits(replayed.state(), direct.state())


def test_every_gpu_on_a_stream_of_its_own():
    backend_named("cuda")
    for index in range(torch.cuda.device_count()):
        case = Case.create()
        with torch.cuda.stream(torch.cuda.Stream(index)):
            state, _ = case.run(backend_named(f"cuda:{index}"))
        assert_same_bits(state, case.run(backend_named("cpu"))[0])
