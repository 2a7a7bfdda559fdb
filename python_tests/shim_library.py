"""The CUDA source running on the host, as a backend."""

import ctypes
from functools import cache

import torch

from compiling import shared_library
from meetcuda.backends.native import NativeBackend

FORWARDS, BACKWARDS, SHUFFLED = 0, 1, 2


class Controls(ctypes.Structure):
    _fields_ = (
        ("order", ctypes.c_int),
        ("removed_barrier", ctypes.c_int),
        ("removed_file", ctypes.c_char_p),
        ("failing_kernel", ctypes.c_char_p),
        ("fail_launches", ctypes.c_int),
        ("refuse_cooperative", ctypes.c_int),
        ("processors", ctypes.c_int),
        ("shared_limit", ctypes.c_int),
        ("launches", ctypes.c_int),
        ("cooperative_launches", ctypes.c_int),
        ("synchronizations", ctypes.c_int),
        ("guards", ctypes.c_int),
    )


@cache
def _library():
    shim = "python_tests/shim"
    path = shared_library(
        "shim.so",
        [f"{shim}/host_ops.cpp", f"{shim}/scheduler.cpp", "csrc/arguments.cpp"],
        # The fortified longjmp refuses to change stacks, and CUDA lets a float4 alias floats.
        [
            f"-I{shim}",
            "-Icsrc",
            "-O1",
            "-U_FORTIFY_SOURCE",
            "-fno-strict-aliasing",
            "-Wno-unknown-pragmas",
        ],
    )
    library = ctypes.CDLL(path)
    library.shim_controls.restype = ctypes.POINTER(Controls)
    library.meetcuda_last_kernel.restype = ctypes.c_char_p
    return library


class ShimBackend(NativeBackend):
    """Making one resets the shim's controls."""

    name = "shim"
    overlaps = True

    def __init__(self, order=SHUFFLED, batch=3, processors=4, shared_limit=99 * 1024):
        self.controls, self.batch = _library().shim_controls().contents, batch
        ctypes.memset(ctypes.byref(self.controls), 0, ctypes.sizeof(Controls))
        self.controls.order, self.controls.processors = order, processors
        self.controls.shared_limit = shared_limit

    def __reduce__(self):
        return ShimBackend, ()

    @property
    def ops(self):
        return torch.ops.meetcuda_shim

    def last_kernel(self):
        return _library().meetcuda_last_kernel().decode()

    def batch_limit(self, bytes_each):
        return self.batch
