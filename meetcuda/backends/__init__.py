"""Backends run programs. This file picks one by name; torch is imported only then."""

import os
import re
from functools import cache
from pathlib import Path

from meetcuda.arguments import plain
from meetcuda.backends.base import Backend
from meetcuda.backends.layout import Shape
from meetcuda.errors import check_known, warn
from meetcuda.extension import load_torch

NAMES = (
    "auto",
    *("cpu", "cpu:avx512", "cpu:avx2", "cpu:portable"),
    "cuda",
    *("reference", "reference:float64", "reference:dense"),
)
_DRIVERS_CARDS = Path("/proc/driver/nvidia/gpus")
_PAPERS_SHAPE = Shape(1000, 300, 2, least_squares=False)
# Why "auto" last went without the GPU, unless that was for its speed.
refusal: str | None = None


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
    global refusal
    if isinstance(name, Backend):
        return name
    check_backend_name(name)
    kind, _, variant = plain(name).partition(":")
    load_torch()
    if kind == "reference":
        from meetcuda.backends.reference import ReferenceBackend

        return ReferenceBackend(variant)

    if kind == "cuda":
        from meetcuda.backends import cuda

        return cuda.cuda_backend(int(variant) if variant else None)

    from meetcuda.backends.native import CpuBackend

    cpu = CpuBackend(variant)
    if shape.synapses and not variant and cpu.instruction_set == "avx512":
        cpu = CpuBackend("avx2")  # sparse delivery is scalar, and AVX-512 can slow the clock
    if kind == "auto" and has_gpu():
        from meetcuda.backends import cuda, selfcheck, timing

        refusal = None
        try:
            gpu = cuda.cuda_backend(None)
            return gpu if timing.gpu_wins(gpu, cpu, shape, networks, threads, stepped) else cpu
        except RuntimeError as error:  # ours, and those of torch and of the CUDA runtime
            refusal = selfcheck.first_line(error)
            _warn_once(f"running on the CPU, because {refusal}")
    return cpu


def has_gpu() -> bool:
    """Whether this process is meant to see an NVIDIA card, usable or not."""
    torch = load_torch()
    if torch.version.hip:
        return False
    if torch.cuda.device_count() > 0 or torch.cuda.is_available():
        return True
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    return torch.version.cuda is None and not hidden and _DRIVERS_CARDS.is_dir()


@cache
def _warn_once(message: str) -> None:
    warn(message)
