"""Builds the stand-in runtime and the translated kernels, and runs Python on them.

    python python_tests/ptx/emulate.py -m pytest -k cuda

It needs a CUDA build of torch, and meetcuda's CPU module built in place. `make test-ptx` does all.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE.parent), str(HERE.parents[1] / "csrc")]

import toolchain  # noqa: E402
import translate  # noqa: E402
from compiling import ROOT, TORCH_HEADERS, cached  # noqa: E402

NVCC = toolchain.Nvcc.find()
FLAGS = [*toolchain.NVCC_FLAGS, *TORCH_HEADERS, "-gencode=arch=compute_75,code=compute_75"]
LAUNCHER = str(ROOT / "csrc/cuda/launch.cu")
SHARED = ["-shared", "-Xcompiler=-fPIC"]
OWN_SOURCES = [path.read_text() for path in sorted(HERE.glob("*.*")) if path.suffix != ".pyc"]


def with_nvcc(name, *arguments):
    return cached(
        name,
        lambda path: NVCC.run(*arguments, "-o", str(path)),
        arguments,
        OWN_SOURCES * (name == "runtime.so"),
    )


def ptx():
    return with_nvcc("sm_75.ptx", *FLAGS, "-ptx", LAUNCHER).read_text()


def compile_kernels(bodies):
    """A library of these kernels, which are given as PTX."""
    flags = ["-O1", "-ffp-contract=off", "-fno-strict-aliasing", "-fno-math-errno", "-w", "-fPIC"]
    code = translate.to_c(bodies)
    command = ["cc", *flags, "-shared", f"-I{HERE}", "-xc", "-", "-o"]

    def build(path):
        subprocess.run([*command, path], input=code, text=True, check=True)

    return cached("kernels.so", build, code, (HERE / "instructions.h").read_text())


def package_with(module):
    """A copy of meetcuda whose CUDA module takes its runtime from outside, not linked in."""
    home = ROOT / "build" / "ptx"
    shutil.rmtree(home, ignore_errors=True)
    shutil.copytree(ROOT / "meetcuda", home / "meetcuda", ignore=shutil.ignore_patterns("_cuda*"))
    shutil.copy(module, home / "meetcuda" / f"_cuda{sysconfig.get_config_var('EXT_SUFFIX')}")
    return home


def main():
    launcher = [
        *FLAGS,
        *SHARED,
        "-cudart=shared",
        "--no-device-link",
        LAUNCHER,
        str(ROOT / "csrc/arguments.cpp"),
    ]
    runtime = [str(HERE / "runtime.cpp"), str(HERE.parent / "shim/scheduler.cpp")]
    runtime += ["-std=c++20", "-O2", "-U_FORTIFY_SOURCE", "-cudart=none", *SHARED]
    runtime += ["-Xlinker=-soname=libcuda.so.1", "-Xcompiler=-Wall,-Werror"]
    with ThreadPoolExecutor() as pool:
        kernels = pool.submit(lambda: compile_kernels(translate.kernels(ptx())))
        home = package_with(with_nvcc("launcher.so", *launcher))
    settings = {
        "LD_PRELOAD": with_nvcc("runtime.so", *runtime),
        "MEETCUDA_PTX_KERNELS": kernels.result(),
        **{f"BYTES_OF{name}": n for name, n in re.findall(r"(\w+)_param_0\[(\d+)\]", ptx())},
        # Each tensor then has an allocation of its own, whose bounds can be checked.
        "PYTORCH_NO_CUDA_MEMORY_CACHING": 1,
        "PYTHONPATH": os.pathsep.join(map(str, (home, HERE))),
        "PYTEST_PLUGINS": "torch_on_host",
    }
    environment = os.environ | {name: str(value) for name, value in settings.items()}
    # -P keeps the checkout's own package, in the current folder, out of the path.
    os.execve(sys.executable, [sys.executable, "-P", *sys.argv[1:]], environment)


if __name__ == "__main__":
    main()
