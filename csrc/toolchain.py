"""Compiler flags and nvcc's command line, for setup.py and for the tests of the compiled code."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

SOURCES = Path(__file__).parent
CPU_SOURCES = [
    "csrc/module.cpp",
    "csrc/arguments.cpp",
    *(f"csrc/cpu/{name}.cpp" for name in ("crew", "dispatch", "avx512", "avx2", "portable")),
]

# Only the ABI that torch keeps stable since 2.10 is used, so one build serves later versions too.
COMMON_FLAGS = ["-std=c++20", "-O3", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
# Fused multiply-adds round differently from device to device, so both compilers are denied them.
CXX_FLAGS = [
    *COMMON_FLAGS,
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-wrapv",  # Python's own -fwrapv costs a sign extension in every loop
    # Otherwise an edit elsewhere moves the hot loops, and the speed with them by a percent.
    "-falign-functions=64",
    "-falign-loops=64",
    "-fvisibility=hidden",
    "-g0",
]
NVCC_FLAGS = [*COMMON_FLAGS, "--fmad=false", "-DUSE_CUDA"]
STRICT_CXX_FLAGS = ["-Wall", "-Wextra", "-Werror"]
STRICT_NVCC_FLAGS = ["--Werror=all-warnings", "-Xcompiler=-Wall,-Werror"]

# Volta to Blackwell. Each nvcc builds those it knows.
DEFAULT_ARCHITECTURES = ("70", "75", "80", "86", "89", "90", "100", "120")
NAMED_ARCHITECTURES = {
    "Volta": "7.0+PTX",
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 12.0+PTX",
}


class ToolchainError(RuntimeError):
    """The CUDA module cannot be built; the message says why."""


def switch(name: str) -> bool | None:
    """An environment variable that is 1, 0 or left to the build."""
    value = os.environ.get(name, "")
    if value not in ("", "0", "1"):
        raise SystemExit(f"{name} is {value!r}; set it to 1 or 0, or leave it unset")
    return None if value == "" else value == "1"


def system_includes(directories: list[str]) -> list[str]:
    """Include flags that keep other people's headers out of our warnings."""
    return [flag for directory in directories for flag in ("-isystem", directory)]


@dataclass(frozen=True)
class Nvcc:
    path: str

    @classmethod
    def find(cls) -> "Nvcc":
        home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
        candidates = [f"{home}/bin/nvcc"] if home else []
        for candidate in [*candidates, "nvcc", "/usr/local/cuda/bin/nvcc"]:
            if path := shutil.which(candidate):
                return cls(path)
        raise ToolchainError("no nvcc was found in CUDA_HOME, on PATH or in /usr/local/cuda")

    def run(self, *arguments: str) -> str:
        done = subprocess.run([self.path, *arguments], capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise ToolchainError(f"nvcc failed: {(done.stdout + done.stderr).strip()[-2000:]}")
        return done.stdout + done.stderr

    def release(self) -> str:
        found = re.search(r"release ([\d.]+)", self.run("--version"))
        return found[1] if found else "of unknown version"

    def targets(self, wanted: str = "") -> list[str]:
        """Code to generate, such as sm_80 and compute_90, from a TORCH_CUDA_ARCH_LIST value."""
        known = self.run("--list-gpu-arch").split()
        if not wanted.strip():
            usable = [number for number in DEFAULT_ARCHITECTURES if f"compute_{number}" in known]
            return [*(f"sm_{number}" for number in usable), f"compute_{usable[-1]}"]
        for name, versions in NAMED_ARCHITECTURES.items():
            wanted = wanted.replace(name, versions)
        targets = []
        for entry in re.split(r"[;,\s]+", wanted.strip("; ")):
            found = re.fullmatch(r"(\d+)\.(\d)([af]?)(\+PTX)?", entry)
            if not found or f"compute_{found[1]}{found[2]}" not in known:
                raise ToolchainError(f"this nvcc does not know {entry!r} of TORCH_CUDA_ARCH_LIST")
            number = found[1] + found[2] + found[3]
            targets += [f"sm_{number}", f"compute_{number}"] if found[4] else [f"sm_{number}"]
        return list(dict.fromkeys(targets))

    def build(self, output: Path, targets: list[str], flags: list[str]) -> str:
        """Link the CUDA module. Its runtime is static, so it need not match torch's own."""
        output.parent.mkdir(parents=True, exist_ok=True)
        return self.run(
            *NVCC_FLAGS,
            *flags,
            *(f"-gencode=arch=compute_{code.split('_')[1]},code={code}" for code in targets),
            *("--threads=0", "-shared", "-cudart=static", "-Xcompiler=-fPIC,-fvisibility=hidden"),
            # One source has all the device code, and nvlink's threads race for a temporary file.
            "--no-device-link",
            *(str(SOURCES / name) for name in ("cuda/launch.cu", "arguments.cpp")),
            *("-o", str(output)),
        )


class Usage(NamedTuple):
    stack_bytes: int
    spilled_bytes: int
    registers: int


def kernel_name(symbol: str) -> str:
    """Such as "persistent, resident, FORCE", from a mangled name."""
    if "readouts_kernel" in symbol:
        return "readouts"
    force, *general = (digit == "1" for digit in re.findall(r"Lb([01])E", symbol))
    words = ["step"]
    if style := re.search(r"5StyleE(\d)E", symbol):
        words = ["persistent", ("resident", "strided", "spread")[int(style[1])]]
        words += ["general"] * (general[0] and words[1] != "spread")
    return ", ".join([*words, *["FORCE"] * force])


def resource_usage(report: str) -> dict[tuple[str, str], Usage]:
    """What `--resource-usage` printed, by architecture and kernel."""
    pattern = (
        r"function '(\w+)' for '(\w+)'.*?"
        r"(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    )
    usage = {}
    for symbol, architecture, *numbers in re.findall(pattern, report, re.DOTALL):
        usage[architecture, kernel_name(symbol)] = Usage(*map(int, numbers))
    return usage
