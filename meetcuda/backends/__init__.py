"""Backends run programs. This file picks one by name; torch is imported only then."""

import re
import warnings

from meetcuda.arguments import plain
from meetcuda.backends.base import Backend
from meetcuda.errors import BackendError, check_known

NAMES = (
    "auto",
    *("cpu", "cpu:avx512", "cpu:avx2", "cpu:portable"),
    "cuda",
    *("reference", "reference:float64", "reference:dense"),
)


def check_backend_name(name: str | Backend) -> None:
    name = plain(name)
    if not isinstance(name, Backend) and not re.fullmatch(r"cuda:\d+", str(name)):
        check_known("backend", name, NAMES)


def choose_backend(name: str | Backend, networks: int = 1, threads: int = 1) -> Backend:
    """The named backend. "auto" takes a GPU when there are more networks than threads."""
    if isinstance(name, Backend):
        return name
    check_backend_name(name)
    kind, _, variant = plain(name).partition(":")
    try:
        import torch
    except (ImportError, OSError) as error:
        raise BackendError(f"PyTorch failed to load: {error}") from error
    if kind == "reference":
        from meetcuda.backends.reference import ReferenceBackend

        return ReferenceBackend(variant)

    from meetcuda.backends import cuda
    from meetcuda.backends.native import CpuBackend

    if kind == "auto" and networks > threads and torch.cuda.is_available():
        if missing := cuda.missing_for_cuda():
            warnings.warn(f"running on the CPU because {missing[0]}", stacklevel=3)
        else:
            kind = "cuda"
    if kind == "cuda":
        return cuda.cuda_backend(int(variant) if variant else None)
    return CpuBackend(variant)
