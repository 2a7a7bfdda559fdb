"""The CUDA backend: finding the kernels and a GPU, and sizing batches for it."""

import ctypes
import importlib.util
import re
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from meetcuda import backends
from meetcuda.backends import has_gpu
from meetcuda.backends.fallback import BackendWithFallback
from meetcuda.backends.selfcheck import first_line
from meetcuda.errors import BackendError
from meetcuda.extension import extension, loading_remedy
from meetcuda.machine import available_memory

# Enough blocks to fill the card. A larger batch would only hold finished results back.
BLOCKS_PER_PROCESSOR = 4
# The first Linux driver for each major version of CUDA, from NVIDIA's release notes.
LEAST_DRIVERS = {12: 525, 13: 580}
OLDEST_CARD_OF_CUDA_13 = (7, 5)


def missing_for_cuda() -> list[str]:
    """What stands between this installation and a GPU run, each with its remedy."""
    if torch.version.hip:
        return ["this torch is for AMD's cards and the kernels are for NVIDIA's, so use the CPU"]
    missing, (runtime, driver) = [], (0, 0)
    if not extension().cuda_built:
        missing.append(_not_built())
    try:
        runtime, driver = cuda_versions()
    except BackendError as error:
        missing.append(str(error))
    kernels_need, offered = runtime // 1000, driver // 1000
    torch_needs = int((torch.version.cuda or "0").partition(".")[0])
    with warnings.catch_warnings(action="ignore"):  # torch's own words for what follows
        sees_gpu = torch.cuda.is_available()

    # A driver serves every runtime up to its own major version.
    if not torch_needs:
        fitting = f"CUDA {offered}" if offered in LEAST_DRIVERS else "CUDA"
        missing.append(
            f"torch {torch.__version__} is a build without CUDA, so install one for {fitting}"
        )
    elif not sees_gpu and 0 < offered < torch_needs:
        instead = f"install a torch that is built for CUDA {offered}"
        missing.append(_too_new(f"torch {torch.__version__} was", torch_needs, offered, instead))
    elif not sees_gpu:
        missing.append(
            "torch sees no GPU, so check CUDA_VISIBLE_DEVICES and that `nvidia-smi` lists one"
        )
    if offered < kernels_need and (offered or sees_gpu):
        instead = f"install meetcuda again with nvcc {offered} in CUDA_HOME"
        missing.append(_too_new("the kernels were", kernels_need, offered, instead))
    return missing


def _not_built() -> str:
    return f"the CUDA kernels were not built: {extension().cuda_note}"


def _too_new(what: str, needed: int, offered: int, instead: str) -> str:
    newer = (
        f"version {LEAST_DRIVERS[needed]} or later" if needed in LEAST_DRIVERS else "a newer one"
    )
    return (
        f"{what} built for CUDA {needed} and the driver supports "
        f"{f'only CUDA {offered}' if offered else 'no version of it'}, so update the driver to "
        f"{newer}{f', or {instead}' if offered in LEAST_DRIVERS else ''}"
    )


def cuda_versions() -> tuple[int, int]:
    """Those of the kernels' runtime and of the driver, such as 13000 for CUDA 13.0; 0 if absent."""
    runtime, driver = ctypes.c_int(), ctypes.c_int()
    if extension().cuda_built and torch.version.cuda:
        load_kernels().meetcuda_versions(ctypes.byref(runtime), ctypes.byref(driver))
    else:
        with suppress(OSError):
            ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(driver))
    return runtime.value, driver.value


@cache
def load_kernels() -> ctypes.CDLL:
    """Register the CUDA kernels. The module links no torch library; it borrows those loaded."""
    extension()
    module = importlib.util.find_spec("meetcuda._cuda")
    if module is None:
        raise BackendError("the CUDA kernels' file is gone, so install meetcuda again")
    try:
        ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cuda.so"), ctypes.RTLD_GLOBAL)
        return ctypes.CDLL(module.origin)
    except OSError as error:
        remedy = loading_remedy(error, "install torch and then meetcuda again")
        raise BackendError(f"the CUDA kernels failed to load ({error}); {remedy}") from error


class CudaBackend(BackendWithFallback):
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

    def last_kernel(self) -> str:
        """The name of the kernel that was last launched, or failed to be."""
        name = load_kernels().meetcuda_last_kernel
        name.restype = ctypes.c_char_p
        return str(name().decode())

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
        raise BackendError(f"the backend 'cuda' cannot be used: {'; and '.join(missing)}")
    if index is not None and index >= (count := torch.cuda.device_count()):
        raise BackendError(f"there is no GPU cuda:{index}; torch sees {count}")
    try:
        found = _first_use(torch.cuda.current_device() if index is None else index)
    except RuntimeError as error:
        raise BackendError(_failure(error, index)) from None
    if found.fault:
        raise BackendError(found.fault)
    return found


def why_no_gpu(asked: str) -> str | None:
    """Why a run on this backend took the CPU; None if nobody would have expected a GPU."""
    if not has_gpu():
        return _not_built() if getattr(extension(), "cuda_failed", False) else None
    if asked != "auto":
        return f"the backend {asked!r} was asked for"
    return backends.refusal or (
        "a short timing did not find the GPU quicker for these networks; 'cuda' insists on it"
    )


@cache
def _first_use(index: int) -> CudaBackend:
    """Wrong bits are remembered, as the backend's fault. An error may pass, so it is not."""
    backend = CudaBackend(index)
    try:
        backend.check_kernels()
    except BackendError:
        if not backend.fault:
            raise
    return backend


def _failure(error: Exception, index: int | None) -> str:
    reason = first_line(error)
    if "out of memory" in reason:
        remedy = "see that it has free memory, or choose another card"
    elif "busy or unavailable" in reason:
        remedy = "another program has the card to itself, so wait or choose another"
    elif "forked subprocess" in reason:
        remedy = "start your processes with multiprocessing's method 'spawn'"
    elif re.search("kernel image|PTX|device function", reason):
        remedy = _code_for_the_card(index, ours="meetcuda:" in reason)
    else:
        remedy = (
            "start again with MEETCUDA_KERNELS=strided or the backend 'cpu', and please report "
            "this with the output of `meetcuda check`"
        )
    return f"the GPU failed a short test run: {reason}; {remedy}"


def _code_for_the_card(index: int | None, ours: bool) -> str:
    card = torch.cuda.get_device_properties(index)
    architecture = f"{card.major}.{card.minor}"
    dropped = (card.major, card.minor) < OLDEST_CARD_OF_CUDA_13
    if not ours:
        wanted = "for CUDA 12.6" if dropped else "for a newer CUDA"
        return f"this torch has no code for architecture {architecture}, so install one {wanted}"
    toolkit = "nvcc 12 in CUDA_HOME" if dropped else "an nvcc that knows this card"
    return f"install meetcuda again with TORCH_CUDA_ARCH_LIST={architecture} and {toolkit}"
