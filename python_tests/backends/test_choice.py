"""Choosing a backend, and saying why when one cannot be had."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import meetcuda
from helpers import quick_run
from meetcuda.backends import choose_backend, cuda


@pytest.fixture
def pretend_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(cuda, "missing_for_cuda", list)
    monkeypatch.setattr(cuda, "cuda_backend", lambda index: SimpleNamespace(name=f"cuda:{index}"))


def test_auto_takes_the_gpu_only_for_more_networks_than_threads(pretend_gpu):
    assert choose_backend("auto", networks=8, threads=8).name.startswith("cpu:")
    assert choose_backend("auto", networks=9, threads=8).name == "cuda:None"
    assert choose_backend("cuda:3").name == "cuda:3"


def test_auto_says_when_it_passes_over_a_gpu(pretend_gpu, monkeypatch):
    monkeypatch.setattr(cuda, "missing_for_cuda", lambda: ["the CUDA kernels were not built"])
    with pytest.warns(UserWarning, match="were not built"):
        assert choose_backend("auto", networks=99).name.startswith("cpu:")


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
    assert backend.batch_limit(10**7) == 8
    assert backend.batch_limit(10**5) == 10 * cuda.BLOCKS_PER_PROCESSOR
    with pytest.raises(meetcuda.BackendError, match=r"0\.2 GB"):
        backend.batch_limit(2 * 10**8)


def test_an_unknown_backend_is_named():
    with pytest.raises(meetcuda.InputError, match="did you mean 'reference'"):
        quick_run(backend="refrence")


def test_a_kernel_that_fails_to_load_is_explained_and_not_replaced():
    code = "import sys, meetcuda; sys.modules['meetcuda._cpu'] = None; meetcuda.run('fig7')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "BackendError: the compiled kernel failed to load" in done.stderr
