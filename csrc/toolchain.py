"""The compilers, their flags and their failures, for setup.py and the tests of compiled code."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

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

LEAST_NVCC = 12  # the first that compiles C++20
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

# What gcc, clang, nvcc, the linker and the shell print when they give up.
ERROR_LINE = re.compile(
    r"\b(?:error|fatal)\b[^:]{0,12}:|undefined reference|cannot find|not found|No such file|Killed"
)
# Failures that any compiler can meet, by a pattern in its first error.
MACHINE_REMEDIES = {
    "No space left|quota exceeded": "free some disk space, or set TMPDIR to a folder that has some",
    "Could not open output file.*tmpxft": "set TMPDIR to a folder that you can write to",
    "^s?ccache: error": "mend that cache, or set CCACHE_DISABLE=1 and TORCH_NO_COMPILER_WRAPPER=1",
    "Killed|signal 9|out of memory|memory exhausted": "set MAX_JOBS=1, or ask for more memory",
}
NVCC_REMEDIES = {
    **MACHINE_REMEDIES,
    r"unsupported \w+ version": "set NVCC_CCBIN to a g++ that this nvcc supports",
    r"host compiler|cc1plus|(?:^[^:]+|gcc|g\+\+): No such": "set NVCC_CCBIN to g++ 10 or later",
    "cuda_runtime|cudart|cudadevrt|cicc|ptxas": "set CUDA_HOME to a complete CUDA toolkit",
}


class ToolchainError(RuntimeError):
    """A module cannot be built. The message is one sentence, with the cause and a remedy."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}; {remedy}, and install meetcuda again")


class NoNvccError(ToolchainError):
    """The usual state of a machine without a GPU, and so no failure."""


def switch(name: str) -> bool | None:
    """An environment variable that is 1, 0 or left to the build."""
    value = os.environ.get(name, "")
    if value not in ("", "0", "1"):
        raise SystemExit(f"{name} is {value!r}; set it to 1 or 0, or leave it unset")
    return None if value == "" else value == "1"


def command_in(name: str) -> list[str]:
    """The words of a variable such as CXX. They mean the same in any working folder."""
    value = os.environ.get(name, "").strip()
    try:
        words = [value] if shutil.which(value) else shlex.split(value)
    except ValueError:
        raise SystemExit(f"{name} is {value!r}; close its quotation mark") from None
    words = [str(Path(word).expanduser()) if word.startswith("~/") else word for word in words]
    return [str(Path(w).absolute()) if os.sep in w and shutil.which(w) else w for w in words]


def tidy_compiler_variables() -> None:
    """torch and setuptools read these too, and stumble on a blank, a space or a relative path."""
    for name in ("CC", "CXX"):
        if words := command_in(name):
            # shlex.quote would quote every "g++", which torch takes for a part of the name.
            os.environ[name] = " ".join(shlex.quote(w) if " " in w else w for w in words)
        else:
            os.environ.pop(name, None)


def system_includes(directories: list[str]) -> list[str]:
    """Include flags that keep other people's headers out of our warnings."""
    return [flag for directory in directories for flag in ("-isystem", directory)]


def facts_header(version: str, cuda_outcome: str, cuda_note: str) -> str:
    """build_facts.h, from which the CPU module tells Python how the build went."""
    facts = {
        "VERSION": version,
        "CUDA_BUILT": cuda_outcome == "built",
        "CUDA_FAILED": cuda_outcome == "failed",
        "CUDA_NOTE": cuda_note.encode("ascii", "replace").decode(),
    }
    return "".join(f"#define MEETCUDA_{name} {json.dumps(fact)}\n" for name, fact in facts.items())


def first_error(output: str) -> str:
    """The one line of a compiler's output that matters. Later errors follow from it."""
    lines = output.strip().splitlines() or ["it printed nothing"]
    line = next((line for line in lines if ERROR_LINE.search(line)), lines[-1])
    without_folders = re.sub(r"^\S*/", "", " ".join(line.split()))
    return without_folders.partition(" The nvcc flag")[0][:200]


def failure(who: str, output: str, remedies: dict[str, str], otherwise: str) -> ToolchainError:
    error = first_error(output)
    fitting = (remedy for pattern, remedy in remedies.items() if re.search(pattern, error))
    return ToolchainError(f"{who} failed ({error})", next(fitting, otherwise))


def _call(command: list[str], source: str = "") -> tuple[bool, str]:
    """Whether it succeeded, and all that it printed."""
    try:
        done = subprocess.run(
            command,
            input=source,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            env=os.environ | {"LC_ALL": "C"},  # we read its messages, so they must be in English
            check=False,
        )
    except OSError as error:
        return False, f"{error.strerror}"
    if done.returncode < 0:  # no shell is there to say so
        return False, f"{done.stdout}\nfatal: stopped by signal {-done.returncode}"
    return done.returncode == 0, done.stdout


def check_cxx() -> None:
    """Refuse a C++ compiler that cannot build the CPU kernel, before it prints pages of errors."""
    command = command_in("CXX") or ["c++"]
    name = " ".join(command)
    newer = "set CXX to g++ 10, clang++ 14 or a later one (a cluster has modules for them)"
    if not shutil.which(command[0]):
        raise ToolchainError(
            f"meetcuda needs a C++20 compiler, and {command[0]} was not found",
            f"install g++ or {newer}",
        )

    def compiles(source: str, *flags: str) -> tuple[bool, str]:
        return _call([*command, *flags, "-fsyntax-only", "-xc++", "-"], source)

    if not compiles("#include <span>\nstd::span<int> numbers;", "-std=c++20")[0]:
        works, output = compiles("#include <vector>")
        if not works:
            who = f"meetcuda needs a C++20 compiler, and {name}"
            raise failure(who, output, MACHINE_REMEDIES, f"install g++ or {newer}")
        version = re.search(r"\d+(\.\d+)+", _call([*command, "--version"])[1])
        raise ToolchainError(
            f"meetcuda needs a C++20 compiler, and {name} {version[0] if version else 'here'} or "
            "its standard library is too old",
            newer,
        )
    headers = sysconfig.get_path("include")
    if not compiles("#if !__has_include(<Python.h>)\n#error\n#endif", f"-I{headers}")[0]:
        raise ToolchainError(
            f"Python's header Python.h is not in {headers}",
            "install your system's package python3-dev or python3-devel",
        )


def host_compiler() -> list[str]:
    """The flag that gives nvcc the compiler that the user chose. Otherwise it takes gcc."""
    own_flags = " ".join(os.environ.get(f"NVCC_{end}_FLAGS", "") for end in ("PREPEND", "APPEND"))
    words = command_in("NVCC_CCBIN")
    if not words and re.search("-ccbin|--compiler-bindir", own_flags):
        return []
    words = words or command_in("CXX") or command_in("CC")
    # nvcc takes one program, so "ccache g++ -pthread" loses its wrapper and its flags.
    programs = list(takewhile(lambda word: not word.startswith("-"), words))
    return ["-ccbin", shutil.which(programs[-1]) or programs[-1]] if programs else []


def ptx_for(code: str, targets: list[str]) -> str:
    """The PTX to make this code from. A generation of cards shares one, which saves time."""
    kind, _, number = code.partition("_")
    first = f"{number[:-1]}0"
    shares = kind == "sm" and number.isdigit() and f"sm_{first}" in targets
    return f"compute_{first if shares else number}"


def cuda_home() -> str | None:
    return os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")


@dataclass(frozen=True)
class Nvcc:
    path: str

    @classmethod
    def find(cls) -> "Nvcc":
        candidates = [f"{home}/bin/nvcc"] if (home := cuda_home()) else []
        for candidate in [*candidates, "nvcc", "/usr/local/cuda/bin/nvcc"]:
            if path := shutil.which(candidate):
                return cls(path)
        raise NoNvccError(
            "no nvcc was found in CUDA_HOME, on PATH or in /usr/local/cuda",
            f"to use a GPU, set CUDA_HOME to a toolkit of CUDA {LEAST_NVCC} or later",
        )

    def _ask(self, option: str) -> str:
        answered, output = _call([self.path, option])
        if not answered:
            remedy = "set CUDA_HOME to a toolkit that runs here"
            raise failure(self.path, output, MACHINE_REMEDIES, remedy)
        return output

    def release(self) -> str:
        found = re.search(r"release (\d+\.\d+)", self._ask("--version"))
        return found[1] if found else "of unknown version"

    def check_release(self) -> None:
        major = (release := self.release()).partition(".")[0]
        if major.isdigit() and int(major) < LEAST_NVCC:
            chosen = f"{home}/bin/nvcc" if (home := cuda_home()) else None
            missed = f"there is no {chosen}, and " if chosen and not shutil.which(chosen) else ""
            raise ToolchainError(
                f"{missed}{self.path} is nvcc {release}, which is too old for C++20",
                f"set CUDA_HOME to a toolkit of CUDA {LEAST_NVCC}.0 or later",
            )

    def run(self, *arguments: str) -> str:
        """Compile something, and return what nvcc printed."""
        self.check_release()
        succeeded, output = _call([self.path, *host_compiler(), *arguments])
        if succeeded:
            return output
        if "-std=c++20 flag is not supported" in output:  # only a warning, but the cause
            raise ToolchainError(
                f"nvcc {self.release()} failed, because its host compiler is too old for C++20",
                "set CXX or NVCC_CCBIN to g++ 10 or later",
            )
        otherwise = "set CUDA_HOME to another toolkit or NVCC_CCBIN to another g++"
        error = failure(f"nvcc {self.release()}", output, NVCC_REMEDIES, otherwise)
        error.add_note(output)  # a traceback shows it, and the sentence does not
        raise error

    def targets(self, wanted: str = "") -> list[str]:
        """Code to generate, such as sm_80 and compute_90, from a TORCH_CUDA_ARCH_LIST value."""
        self.check_release()
        known = self._ask("--list-gpu-arch").split()
        if not wanted.strip(";, "):
            usable = [number for number in DEFAULT_ARCHITECTURES if f"compute_{number}" in known]
            if not usable:
                raise ToolchainError(
                    f"{self.path} knows none of the usual GPUs", "set TORCH_CUDA_ARCH_LIST"
                )
            return [*(f"sm_{number}" for number in usable), f"compute_{usable[-1]}"]
        for name, versions in NAMED_ARCHITECTURES.items():
            wanted = wanted.replace(name, versions)
        targets = []
        for entry in re.findall(r"[^;,\s]+", wanted):
            found = re.fullmatch(r"(\d+)\.(\d)([af]?)(\+PTX)?", entry)
            if not found or f"compute_{found[1]}{found[2]}" not in known:
                raise ToolchainError(
                    f"nvcc {self.release()} does not know {entry!r} of TORCH_CUDA_ARCH_LIST",
                    "take it out of that list, or set CUDA_HOME to a toolkit that knows it",
                )
            number = found[1] + found[2] + found[3]
            targets += [f"sm_{number}", f"compute_{number}"] if found[4] else [f"sm_{number}"]
        return list(dict.fromkeys(targets))

    def build(self, output: Path, targets: list[str], flags: list[str]) -> str:
        """Link the CUDA module. Its runtime is static, so it need not match torch's own."""
        output.parent.mkdir(parents=True, exist_ok=True)
        return self.run(
            *NVCC_FLAGS,
            *flags,
            *(f"-gencode=arch={ptx_for(code, targets)},code={code}" for code in targets),
            f"--threads={os.environ.get('MAX_JOBS') or 0}",
            *("-shared", "-cudart=static", "-Xcompiler=-fPIC,-fvisibility=hidden"),
            # One source has all the device code, and nvlink's threads race for a temporary file.
            "--no-device-link",
            *(str(SOURCES / name) for name in ("cuda/launch.cu", "arguments.cpp")),
            *("-o", str(output)),
        )
