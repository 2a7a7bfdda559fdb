"""The CUDA backend: finding the kernels and a GPU, and sizing batches for it."""

import ctypes
import importlib.util
from functools import cache
from pathlib import Path

import torch

from meetcuda.backends.native import NativeBackend, extension
from meetcuda.backends.selfcheck import check_against_cpu
from meetcuda.errors import BackendError
from meetcuda.limits import available_memory

# Enough blocks to fill the card. A larger batch would only hold finished results back.
BLOCKS_PER_PROCESSOR = 4


def missing_for_cuda() -> list[str]:
    """What stands between this installation and a GPU run."""
    missing = []
    if not extension().cuda_built:
        missing.append(f"the CUDA kernels were not built ({extension().cuda_note})")
    if torch.version.cuda is None:
        missing.append(f"torch {torch.__version__} is a build without CUDA")
    elif not torch.cuda.is_available():
        missing.append("torch sees no GPU (check the driver and CUDA_VISIBLE_DEVICES)")
    return missing


@cache
def load_kernels() -> None:
    """Register the CUDA kernels. The module links no torch library; it borrows those loaded."""
    extension()
    module = importlib.util.find_spec("meetcuda._cuda")
    if module is None:
        raise BackendError("the CUDA kernels were built but their file is gone; install again")
    try:
        ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cuda.so"), ctypes.RTLD_GLOBAL)
        ctypes.CDLL(module.origin)
    except OSError as error:
        raise BackendError(f"the CUDA kernels failed to load: {error}") from error


class CudaBackend(NativeBackend):
    def __init__(self, index: int) -> None:
        self.device = torch.device("cuda", index)
        self.name = str(self.device)

    def batch_limit(self, bytes_each: int) -> int:
        free, _ = torch.cuda.mem_get_info(self.device)
        free += torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        if bytes_each > free:
            raise BackendError(
                f"one network needs about {bytes_each / 1e9:.1f} GB and {self.name} has "
                f"{free / 1e9:.1f} GB free; use the backend 'cpu'"
            )
        processors = torch.cuda.get_device_properties(self.device).multi_processor_count
        # A batch is put together in host memory, so it must fit there too.
        fitting = int(min(0.8 * free, 0.5 * available_memory()) // bytes_each)
        return max(1, min(fitting, BLOCKS_PER_PROCESSOR * processors))


def cuda_backend(index: int | None = None) -> CudaBackend:
    if missing := missing_for_cuda():
        raise BackendError(f"the backend 'cuda' cannot be used: {'; '.join(missing)}")
    if index is not None and index >= (count := torch.cuda.device_count()):
        raise BackendError(f"there is no GPU cuda:{index}; torch sees {count}")
    return _checked(torch.cuda.current_device() if index is None else index)


@cache
def _checked(index: int) -> CudaBackend:
    load_kernels()
    backend = CudaBackend(index)
    check_against_cpu(backend)
    return backend
