"""The portable kernel as other processors run it, as a backend. It runs in a process of its own."""

import ctypes
import subprocess
from contextlib import contextmanager

import torch

from compiling import CXX, program, shared_library
from meetcuda.backends.native import NativeBackend
from wanting import need_program

SERVER = ["python_tests/elsewhere/server.cpp", "csrc/cpu/portable.cpp", "csrc/cpu/crew.cpp"]
# The compiler, its flags, and what starts the program.
PROCESSORS = {
    "16_lanes": (CXX, ["-DMEET_LANES=16", "-O1", "-Wno-psabi"], []),
    "arm": ("aarch64-linux-gnu-g++", ["-static"], ["qemu-aarch64"]),
}


class ElsewhereBackend(NativeBackend):
    def __init__(self, name):
        self.name = name

    @property
    def ops(self):
        return torch.ops.meetcuda_elsewhere


@contextmanager
def started(name):
    compiler, flags, emulator = PROCESSORS[name]
    for tool in (compiler.split()[0], *emulator):
        need_program(tool)
    server = program(f"server-{name}", compiler, SERVER, [*flags, "-Icsrc", "-pthread"])
    sources = ["python_tests/elsewhere/ops.cpp", "csrc/arguments.cpp"]
    library = ctypes.CDLL(shared_library("elsewhere.so", sources, ["-Icsrc", "-O0"]))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*emulator, server], **pipes) as process:
        library.connect_server(process.stdin.fileno(), process.stdout.fileno())
        try:
            yield ElsewhereBackend(name)
        finally:
            library.dismiss_server()
