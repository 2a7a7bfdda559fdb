"""Choosing a backend, and saying why when one cannot be had."""

import re
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch

import meetcuda
from helpers import backend_named, quick_blocks, quick_run
from meetcuda import BackendError
from meetcuda.backends import choose_backend, cuda, selfcheck, timing
from meetcuda.backends.layout import Shape
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.meet.workers import Workers, in_batches


@pytest.fixture
def pretend_gpu(monkeypatch):
    """A card that holds 100 networks. Its step takes 3 µs, and a core's 1 µs at 1,000 neurons."""
    card = SimpleNamespace(name="cuda:0", batch_limit=lambda size: 100)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(cuda, "cuda_backend", lambda index: card)
    monkeypatch.setattr(timing, "_timed", {})
    monkeypatch.setattr(
        timing,
        "time_batch",
        lambda on, shape, count: 3 if on is card else (shape.n_neurons / 1000) ** 2,
    )


def test_auto_times_even_one_small_network(pretend_gpu, monkeypatch):
    monkeypatch.setattr(timing, "time_batch", lambda on, shape, count: 2 - (on.name == "cuda:0"))
    assert choose_backend("auto", 1, 8).name == "cuda:0"
    assert "timing" in cuda.why_no_gpu("auto")
    assert "'cpu' was asked for" in cuda.why_no_gpu("cpu")


def test_a_failure_during_the_timing_is_the_reason_that_is_given(pretend_gpu, monkeypatch):
    full = RuntimeError("CUDA out of memory\nadvice on debugging")
    monkeypatch.setattr(timing, "gpu_wins", Mock(side_effect=[full, False]))
    with pytest.warns(meetcuda.MeetcudaWarning, match="out of memory$"):
        choose_backend("auto")
    assert cuda.why_no_gpu("auto") == "CUDA out of memory"
    choose_backend("auto")
    assert "timing" in cuda.why_no_gpu("auto")


@pytest.mark.parametrize(
    ("networks", "neurons", "chosen"),
    [(8, 1000, "cpu"), (9, 1000, "cpu"), (40, 1000, "cuda"), (1, 1000, "cpu"), (1, 10_000, "cuda")],
)
def test_auto_takes_the_gpu_where_the_timing_says_it_wins(pretend_gpu, networks, neurons, chosen):
    shape = Shape(neurons, 300, 2, least_squares=False)
    assert choose_backend("auto", networks, 8, shape).name.startswith(chosen)


def test_auto_times_the_step_kernel_for_a_stepper(pretend_gpu, monkeypatch):
    """One large network wins when it is spread over the card, which a single step cannot be."""
    monkeypatch.setattr(timing, "time_steps", lambda on, shape, count: 1 + (on.name == "cuda:0"))
    assert not meetcuda.Stepper(params={"n_neurons": 2100}).current.is_cuda


def test_auto_considers_sparse_networks(pretend_gpu):
    assert (
        choose_backend("auto", 1, 8, Shape(10_000, 300, 2, False, synapses=10**6)).name == "cuda:0"
    )


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.toolchain
def test_sparse_networks_and_single_steps_can_be_timed(stepped):
    slow, quick = backend_named("shim"), backend_named("cpu")
    assert not timing.gpu_wins(slow, quick, Shape(1100, 50, 2, False, synapses=9000), 2, 1, stepped)


def test_the_timing_tells_a_slow_device_from_a_quick_one():
    slow, quick, shape = backend_named("reference"), backend_named("cpu"), Shape(200, 50, 2, False)
    assert not timing.gpu_wins(slow, quick, shape, 4, 2)
    assert timing.gpu_wins(quick, slow, shape, 4, 2)


@pytest.fixture
def broken_gpu(monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    for name, value in (("is_available", True), ("device_count", 1), ("current_device", 0)):
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)
    card = SimpleNamespace(name="card", major=8, minor=0, total_memory=10**9)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda index: card)
    monkeypatch.setattr(cuda, "extension", lambda: SimpleNamespace(cuda_built=True))
    monkeypatch.setattr(cuda, "_first_use", cuda._first_use.__wrapped__)
    monkeypatch.setattr(
        cuda.CudaBackend,
        "check_kernels",
        Mock(side_effect=RuntimeError("meetcuda: no kernel image")),
    )


@pytest.mark.parametrize(
    ("driver", "remedy"),
    [(12040, "version 580 or later.*nvcc 12"), (13000, "no kernel image.*TORCH_CUDA_ARCH_LIST")],
)
def test_an_unusable_gpu_is_explained_once(broken_gpu, monkeypatch, cli, driver, remedy):
    monkeypatch.setattr(cuda, "cuda_versions", lambda: (13000, driver))
    with pytest.warns(UserWarning, match=remedy) as warned:
        names = [choose_backend("auto", networks=99).name for _ in range(3)]
    assert (len(warned), {name[:3] for name in names}) == (1, {"cpu"})
    with pytest.raises(meetcuda.BackendError, match=remedy):
        choose_backend("cuda")
    assert re.search(f"(none|not) usable.*{remedy}", cli("info")[1])


@pytest.mark.parametrize(
    ("torch_cuda", "kernels", "driver", "remedy"),
    [
        ("13.0", 12080, 12040, "^torch.*CUDA 13.*580 or later, or install a torch.*for CUDA 12$"),
        ("13.0", 13000, 12040, "a torch that is built for CUDA 12.*nvcc 12 in CUDA_HOME$"),
        ("12.8", 12080, 11040, "^torch.*only CUDA 11, so update the driver to version 525"),
        ("12.8", 12080, 12040, "^torch sees no GPU[^;]*$"),
        ("12.8", 12080, 0, "^torch sees no GPU[^;]*$"),
        (None, 0, 12040, "without CUDA, so install one for CUDA 12$"),
    ],
)
def test_a_torch_that_sees_no_card_is_told_why(
    broken_gpu, monkeypatch, torch_cuda, kernels, driver, remedy
):
    monkeypatch.setattr(torch.version, "cuda", torch_cuda)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(cuda, "cuda_versions", lambda: (kernels, driver))
    assert re.search(remedy, "; ".join(cuda.missing_for_cuda()))


@pytest.mark.parametrize(
    ("error", "architecture", "remedy"),
    [
        ("meetcuda: no kernel image is available", (7, 0), "LIST=7.0 and nvcc 12"),
        ("meetcuda: the provided PTX was compiled with", (12, 1), "LIST=12.1 and an nvcc"),
        ("CUDA error: no kernel image is available", (7, 0), "torch has no code.*CUDA 12.6"),
        ("CUDA out of memory", (8, 0), "free memory"),
        ("Cannot re-initialize CUDA in forked subprocess", (8, 0), "spawn"),
    ],
)
def test_a_card_that_fails_is_given_its_own_remedy(
    broken_gpu, monkeypatch, error, architecture, remedy
):
    card = torch.cuda.get_device_properties(0)
    card.major, card.minor = architecture
    monkeypatch.setattr(cuda, "cuda_versions", lambda: (13000, 13000))
    monkeypatch.setattr(cuda, "_first_use", Mock(side_effect=RuntimeError(error)))
    with pytest.raises(BackendError, match=remedy):
        choose_backend("cuda")


def test_a_failed_cuda_build_is_told_and_a_missing_nvcc_only_with_a_gpu(monkeypatch):
    built = SimpleNamespace(cuda_built=False, cuda_failed=False, cuda_note="the note")
    monkeypatch.setattr(cuda, "extension", lambda: built)
    monkeypatch.setattr(cuda, "has_gpu", lambda: False)
    assert cuda.why_no_gpu("auto") is None
    built.cuda_failed = True
    assert "the note" in cuda.why_no_gpu("auto")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.warns(meetcuda.MeetcudaWarning, match="running on the CPU.*the note"):
        choose_backend("auto")


@pytest.mark.slow
def test_check_compares_and_times_the_cpu(cli, monkeypatch):
    code, printed = cli("check", "--quick")
    assert (code, "All kernels agree" in printed) == (0, True)
    for work in ("Hebbian", "FORCE", "single steps", "readouts"):
        assert re.search(rf"\| {work} \| 200 \| 1 \| [\d.]+ \|", printed)
    monkeypatch.setattr(selfcheck, "differences", lambda case, backend: ["traces"])
    code, printed = cli("check", "--quick")
    assert (code, "DIFFERS in traces" in printed) == (1, True)


@pytest.mark.slow
def test_check_fails_if_a_kernel_fails_only_while_it_is_timed(cli, monkeypatch):
    monkeypatch.setattr(timing, "time_steps", Mock(side_effect=RuntimeError("no launch")))
    code, printed = cli("check", "--quick")
    assert (code, "FAILED: no launch" in printed, "All kernels" in printed) == (1, True, False)


def test_cuda_without_a_gpu_says_what_is_missing(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(meetcuda.BackendError, match=r"without CUDA|sees no GPU"):
        quick_run(backend="cuda")


def test_batches_are_sized_to_the_card(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (10**8, 10**9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 0)
    card = SimpleNamespace(multi_processor_count=10)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
    backend = cuda.CudaBackend(0)
    assert backend.batch_limit(10**7) == 4
    assert backend.batch_limit(10**5) == 10 * cuda.BLOCKS_PER_PROCESSOR
    with pytest.raises(meetcuda.BackendError, match=r"0\.2 GB"):
        backend.batch_limit(2 * 10**8)


@pytest.mark.parametrize(("seeds", "sizes"), [([0] * 12, [12]), (range(12), [3, 3, 3, 3])])
def test_runs_of_one_seed_take_the_memory_of_one_copy_of_the_weights(seeds, sizes):
    setup = Setup.create(quick_blocks(), params={"n_neurons": 5000})
    card = Mock(budget=10**6, overlaps=True, extra_bytes=lambda shape: 0)
    card.batch_limit = lambda each: 4 * setup.shape.working_bytes * 9 // 10 // each
    workers, jobs = Workers(card, 1), [Job(setup, seed) for seed in seeds]
    assert list(map(len, in_batches(jobs, workers.batch_limit, workers.has_room))) == sizes


def test_an_unknown_backend_is_named():
    with pytest.raises(meetcuda.InputError, match="did you mean 'reference'"):
        quick_run(backend="refrence")


@pytest.mark.slow
def test_a_run_without_a_gpu_loads_none_of_its_code(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    code = "import sys, meetcuda; meetcuda.run('fig4a'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {f"meetcuda.backends.{name}" for name in ("cuda", "selfcheck", "timing")} & {*loaded}
