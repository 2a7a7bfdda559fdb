"""Backends run programs. This file picks one by name; torch is imported only then."""

import importlib
import re
from functools import cache

from meetcuda.arguments import plain
from meetcuda.backends.base import Backend
from meetcuda.backends.layout import Shape
from meetcuda.errors import BackendError, check_known, warn

NAMES = (
    "auto",
    *("cpu", "cpu:avx512", "cpu:avx2", "cpu:portable"),
    "cuda",
    *("reference", "reference:float64", "reference:dense"),
)
# Up to this size a network gets one block of a GPU, and one block is slower than one core.
ONE_BLOCK_NEURONS = 1920
_PAPERS_SHAPE = Shape(1000, 300, 2, least_squares=False)


def check_backend_name(name: str | Backend) -> None:
    name = plain(name)
    if not isinstance(name, Backend) and not re.fullmatch(r"cuda:\d+", str(name)):
        check_known("backend", name, NAMES)


def choose_backend(
    name: str | Backend,
    networks: int = 1,
    threads: int = 1,
    shape: Shape = _PAPERS_SHAPE,
    stepped: bool = False,
) -> Backend:
    """The named backend. "auto" takes a GPU if a short timing says that it would be quicker.

    Args:
        stepped: The networks will advance by the step kernel, so that is the one to time.
    """
    if isinstance(name, Backend):
        return name
    check_backend_name(name)
    kind, _, variant = plain(name).partition(":")
    try:
        importlib.import_module("torch")
    except (ImportError, OSError) as error:
        raise BackendError(f"PyTorch failed to load: {error}") from error
    if kind == "reference":
        from meetcuda.backends.reference import ReferenceBackend

        return ReferenceBackend(variant)

    from meetcuda.backends import cuda, timing
    from meetcuda.backends.native import CpuBackend

    if kind == "cuda":
        return cuda.cuda_backend(int(variant) if variant else None)
    cpu = CpuBackend(variant)
    if shape.synapses and not variant and cpu.instruction_set == "avx512":
        cpu = CpuBackend("avx2")  # sparse delivery is scalar, and AVX-512 can slow the clock
    could_win = networks > threads or shape.n_neurons > ONE_BLOCK_NEURONS
    if kind == "auto" and could_win and cuda.has_gpu():
        try:
            gpu = cuda.cuda_backend(None)
            return gpu if timing.gpu_wins(gpu, cpu, shape, networks, threads, stepped) else cpu
        except RuntimeError as error:  # ours, and those of torch and of the CUDA runtime
            _warn_once(f"running on the CPU, because {error}")
    return cpu


@cache
def _warn_once(message: str) -> None:
    warn(message)
