"""The CUDA backend: finding the kernels and a GPU, and sizing batches for it."""

import ctypes
import importlib.util
from functools import cache
from pathlib import Path

import torch

from meetcuda.backends.native import NativeBackend
from meetcuda.backends.selfcheck import check_against_cpu
from meetcuda.errors import BackendError
from meetcuda.extension import extension
from meetcuda.machine import available_memory

# Enough blocks to fill the card. A larger batch would only hold finished results back.
BLOCKS_PER_PROCESSOR = 4
# The first Linux driver for each major version of CUDA, from NVIDIA's release notes.
LEAST_DRIVERS = {12: 525, 13: 580}


def has_gpu() -> bool:
    """Whether there seems to be a card, usable or not."""
    if torch.version.cuda is None:
        return torch.cuda.is_available() or Path("/proc/driver/nvidia/gpus").is_dir()
    return torch.cuda.is_available() or torch.cuda.device_count() > 0


def missing_for_cuda() -> list[str]:
    """What stands between this installation and a GPU run."""
    missing = []
    if not extension().cuda_built:
        missing.append(
            f"the CUDA kernels were not built ({extension().cuda_note}), so install meetcuda "
            "again with nvcc at hand"
        )
    if torch.version.cuda is None:
        missing.append(f"torch {torch.__version__} is a build without CUDA, so install one with it")
    elif not torch.cuda.is_available():
        missing.append("torch sees no GPU (check the driver and CUDA_VISIBLE_DEVICES)")
    if not missing:
        try:
            missing += _driver_too_old(*cuda_versions())
        except BackendError as error:
            missing.append(str(error))
    return missing


def cuda_versions() -> tuple[int, int]:
    """Those of the kernels' runtime and of the driver, such as 13000 for CUDA 13.0."""
    runtime, driver = ctypes.c_int(), ctypes.c_int()
    load_kernels().meetcuda_versions(ctypes.byref(runtime), ctypes.byref(driver))
    return runtime.value, driver.value


def _driver_too_old(runtime: int, driver: int) -> list[str]:
    """A driver serves every runtime up to its own major version."""
    needed, offered = runtime // 1000, driver // 1000
    if offered >= needed:
        return []
    newer = (
        f"version {LEAST_DRIVERS[needed]} or later" if needed in LEAST_DRIVERS else "a newer one"
    )
    rebuild = (
        f", or install meetcuda again with nvcc {offered} in CUDA_HOME" if offered >= 12 else ""
    )
    return [
        f"the kernels were built with CUDA {needed} and the driver supports "
        f"{f'CUDA {offered}' if offered else 'no version of it'}; update the driver to "
        f"{newer}{rebuild}"
    ]


@cache
def load_kernels() -> ctypes.CDLL:
    """Register the CUDA kernels. The module links no torch library; it borrows those loaded."""
    extension()
    module = importlib.util.find_spec("meetcuda._cuda")
    if module is None:
        raise BackendError("the CUDA kernels were built but their file is gone; install again")
    try:
        ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cuda.so"), ctypes.RTLD_GLOBAL)
        return ctypes.CDLL(module.origin)
    except OSError as error:
        raise BackendError(
            f"the CUDA kernels failed to load: {error}; install meetcuda again"
        ) from error


class CudaBackend(NativeBackend):
    overlaps = True

    def __init__(self, index: int) -> None:
        self.device = torch.device("cuda", index)
        self.name = str(self.device)

    @property
    def processors(self) -> int:
        return torch.cuda.get_device_properties(self.device).multi_processor_count

    def spread_blocks(self) -> int:
        """How many blocks shared this thread's last program; 0 if each network had one."""
        return load_kernels().meetcuda_spread_blocks()

    def batch_limit(self, bytes_each: int) -> int:
        free, _ = torch.cuda.mem_get_info(self.device)
        free += torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        if bytes_each > free:
            raise BackendError(
                f"one network needs about {bytes_each / 1e9:.1f} GB and {self.name} has "
                f"{free / 1e9:.1f} GB free; use the backend 'cpu'"
            )
        # A batch is put together in host memory, so it must fit there too, and the next is
        # loaded while this one runs.
        fitting = int(min(0.4 * free, 0.25 * available_memory()) // bytes_each)
        return max(1, min(fitting, BLOCKS_PER_PROCESSOR * self.processors))


def cuda_backend(index: int | None = None) -> CudaBackend:
    if missing := missing_for_cuda():
        raise BackendError(f"the backend 'cuda' cannot be used: {'; '.join(missing)}")
    if index is not None and index >= (count := torch.cuda.device_count()):
        raise BackendError(f"there is no GPU cuda:{index}; torch sees {count}")
    try:
        found = _first_use(torch.cuda.current_device() if index is None else index)
    except RuntimeError as error:
        raise BackendError(_failure(error)) from None
    if isinstance(found, str):
        raise BackendError(found)
    return found


@cache
def _first_use(index: int) -> CudaBackend | str:
    """The backend, or how it disagreed with the CPU. An error may pass, so it is not kept."""
    backend = CudaBackend(index)
    try:
        check_against_cpu(backend)
    except BackendError as error:
        return str(error)
    return backend


def _failure(error: Exception) -> str:
    reason = str(error).strip().partition("\n")[0]
    return (
        f"the GPU failed a short test run ({reason}). See that it has free memory, update its "
        "driver, or install meetcuda again with this card in TORCH_CUDA_ARCH_LIST; "
        "`meetcuda check` gives a report"
    )
