"""Faults planted in nvcc's PTX, each of which the stand-in must notice. `make test-ptx` runs it."""

import re
from functools import cache

import pytest
import torch

import emulate
import meetcuda
import translate
from helpers import TINY, Case, assert_same_bits, backend_named
from meetcuda.backends import cuda, timing

NAME, BODY = next(
    item for item in translate.kernels(emulate.ptx()).items() if "11step_kernel" in item[0]
)
WIDE_STORE = r"(st\.global\.v4\.f32\s+\[%rd\d+)(\+\d+)?\]"


@pytest.fixture
def step_with(monkeypatch):
    backend = backend_named("cuda")

    def step(pattern, replacement):
        body, count = re.subn(pattern, replacement, BODY)
        assert count > 0
        monkeypatch.setenv("MEETCUDA_PTX_KERNELS", str(emulate.compile_kernels({NAME: body})))
        steppers = [meetcuda.Stepper(params=TINY, backend=each) for each in (backend, "cpu")]
        for stepper in steppers * 5:
            stepper.step()
        assert_same_bits(*(stepper.state() for stepper in steppers))

    return step


def test_an_edit_that_changes_nothing_passes(step_with):
    step_with("ret;", "ret; ret;")


@pytest.mark.parametrize(
    ("pattern", "replacement", "error", "message"),
    [
        (WIDE_STORE, r"\1+4]", RuntimeError, "misaligned"),
        (WIDE_STORE, r"\1+2048]", RuntimeError, "out of bounds"),
        (
            r"barrier\.sync",
            "mov.u32 %t, %tid.x; setp.lt.u32 %q, %t, 64; @%q barrier.sync",
            RuntimeError,
            "diverged",
        ),
        (r"sub\.rn\.f32", "add.rn.f32", AssertionError, "neurons"),
        (r"mul\.rn\.f32", "mul.ftz.f32", translate.UnknownInstruction, "mul.ftz.f32"),
    ],
    ids=["alignment", "bounds", "barrier", "arithmetic", "unknown"],
)
def test_a_planted_fault_fails(step_with, pattern, replacement, error, message):
    with pytest.raises(error, match=message):
        step_with(pattern, replacement)


def test_reading_the_program_back_cannot_be_captured():
    backend, case = backend_named("cuda"), Case.create()
    arguments = case.load(backend).arguments(case.start(), case.program, case.logs())
    with torch.cuda.graph(torch.cuda.CUDAGraph()):
        with pytest.raises(RuntimeError, match="during graph capture"):
            backend.ops.run_program(**arguments, budget=1)
        backend.ops.step(**arguments | {"program": arguments["program"][:, :1]})


def test_an_old_driver_is_named(monkeypatch, cli):
    monkeypatch.setenv("MEETCUDA_PTX_DRIVER", str(cuda.cuda_versions()[0] - 600))
    with pytest.warns(UserWarning, match="running on the CPU.*update the driver"):
        result = meetcuda.run("fig4a", seeds=range(2), threads=1, params={"n_neurons": 20})
    assert result.attrs["backend"].startswith("cpu")
    with pytest.raises(meetcuda.BackendError, match="update the driver"):
        meetcuda.run("fig4a", backend="cuda")
    assert "none usable" in cli("info")[1]


def test_a_full_card_is_tried_again(monkeypatch):
    backend_named("cuda")
    monkeypatch.setattr(cuda, "_first_use", cache(cuda._first_use.__wrapped__))
    monkeypatch.setattr(cuda.CudaBackend, "check_kernels", lambda self: Case.create().run(self))
    monkeypatch.setenv("MEETCUDA_PTX_FULL", "1")
    with pytest.raises(meetcuda.BackendError, match="free memory"):
        cuda.cuda_backend()
    monkeypatch.delenv("MEETCUDA_PTX_FULL")
    assert cuda.cuda_backend().name == "cuda:0"


@pytest.mark.parametrize("refused", [False, True])
def test_a_refused_cooperative_launch_falls_back(monkeypatch, refused):
    backend, case = backend_named("cuda"), Case.create(n_neurons=2100)
    monkeypatch.setenv("MEETCUDA_PTX_COOPERATIVE_BLOCKS", "1" if refused else "1000")
    assert_same_bits(case.run(backend)[0], case.run(backend_named("cpu"))[0])
    assert (backend.spread_blocks() == 0) == refused


def test_auto_times_the_kernel_that_a_stepper_will_run(monkeypatch):
    backend_named("cuda")
    monkeypatch.setattr(timing, "time_batch", None)
    assert not meetcuda.Stepper(range(40), params={"n_neurons": 20}).current.is_cuda
    assert any(name == "cuda:0" and stepped for name, _, _, stepped in timing._timed)


def test_check_runs_the_barrier(cli):
    code, printed = cli("check", "--quick")
    assert (code, bool(re.search(r"same, on \d+ blocks", printed))) == (0, True)
