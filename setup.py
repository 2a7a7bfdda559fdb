"""Builds the kernels. Everything else about the package is in pyproject.toml."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from setuptools import Extension, setup
from setuptools.errors import CCompilerError

sys.path.insert(0, str(Path(__file__).parent / "csrc"))
import toolchain

LEAST_TORCH = "2.10"
try:
    import pybind11
    import torch
    from torch.utils.cpp_extension import BuildExtension, CppExtension, include_paths
except (ImportError, OSError) as error:
    raise SystemExit(
        f"error: the build needs torch and pybind11, and one failed to load ({error}); install "
        "them, or leave out --no-build-isolation"
    ) from None
if torch.__version__ < LEAST_TORCH:  # it compares as a version, not as text
    raise SystemExit(
        f"error: torch {torch.__version__} is too old; install torch {LEAST_TORCH} or later"
    )

toolchain.tidy_compiler_variables()
# check_cxx tries the compiler. torch goes by its name, and so calls "ccache" incompatible.
os.environ.setdefault("TORCH_DONT_CHECK_COMPILER_ABI", "1")

STRICT = toolchain.switch("MEETCUDA_WERROR")
HEADERS = toolchain.system_includes([pybind11.get_include(), *include_paths()])
DEPENDS = [str(path) for path in Path("csrc").rglob("*.h")]

CPU = CppExtension(
    "meetcuda._cpu",
    toolchain.CPU_SOURCES,
    depends=DEPENDS,
    extra_compile_args=[
        *toolchain.CXX_FLAGS,
        *HEADERS,
        *(toolchain.STRICT_CXX_FLAGS if STRICT else []),
    ],
)
# nvcc links this one itself: torch's CUDAExtension needs a CUDA build of torch, and a matching one.
CUDA = Extension("meetcuda._cuda", [])


class BuildKernels(BuildExtension):
    def build_extensions(self) -> None:
        try:
            toolchain.check_cxx()
            outcome, note = self.build_cuda()
            self.write_facts(outcome, note)
            self.extensions = [CPU]
            self.allow_compilers_of_several_words()
            with compiler_failure_explained():
                super().build_extensions()
        except toolchain.ToolchainError as error:
            raise SystemExit(f"error: {error}") from None
        self.extensions = [CPU, CUDA] if outcome == "built" else [CPU]
        print(f"meetcuda: CUDA kernels {'built' if outcome == 'built' else 'not built'}: {note}")

    def allow_compilers_of_several_words(self) -> None:
        """torch's ninja file takes all of CXX for one program, and CC's later words for flags."""
        if " " in os.environ.get("CXX", ""):
            self.use_ninja = False
        del self.compiler.compiler_so[1 : len(toolchain.command_in("CC"))]

    def build_cuda(self) -> tuple[str, str]:
        """Whether they were "built", were "left out" or "failed", and why."""
        wanted = toolchain.switch("MEETCUDA_CUDA")
        if wanted is False:
            return "left out", "MEETCUDA_CUDA=0 was set; unset it, and install meetcuda again"
        try:
            nvcc = toolchain.Nvcc.find()
            targets = nvcc.targets(os.environ.get("TORCH_CUDA_ARCH_LIST", ""))
            flags = [*HEADERS, *(toolchain.STRICT_NVCC_FLAGS if STRICT else [])]
            nvcc.build(Path(self.get_ext_fullpath(CUDA.name)), targets, flags)
        except toolchain.ToolchainError as error:
            if wanted:
                print(*getattr(error, "__notes__", ()), flush=True)
                raise SystemExit(f"error: MEETCUDA_CUDA=1 was set, but {error}") from None
            return "left out" if isinstance(error, toolchain.NoNvccError) else "failed", str(error)
        return "built", f"nvcc {nvcc.release()} was found; targets {' '.join(targets)}"

    def write_facts(self, outcome: str, note: str) -> None:
        """pip hides what a build prints, so the module itself must be able to tell."""
        header = Path(self.build_temp).resolve() / "build_facts.h"
        header.parent.mkdir(parents=True, exist_ok=True)
        header.write_text(toolchain.facts_header(self.distribution.get_version(), outcome, note))
        CPU.include_dirs.append(str(header.parent))
        CPU.depends.append(str(header))


@contextmanager
def compiler_failure_explained() -> Iterator[None]:
    """The compiler prints past Python and past torch, so a file must catch its first error."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        streams = {number: os.dup(number) for number in (1, 2)}
        for number in streams:
            os.dup2(log.fileno(), number)
        reason = None
        try:
            yield
        except (RuntimeError, CCompilerError) as error:
            reason = str(error)
        finally:
            sys.stdout.flush()
            for number, original in streams.items():
                os.dup2(original, number)
                os.close(original)
            log.seek(0)
            print(output := log.read(), end="", flush=True)
    if reason is not None:
        remedy = "set CXX to another compiler, such as g++ 12"
        raise toolchain.failure(
            "the C++ compiler", f"{output}\n{reason}", toolchain.MACHINE_REMEDIES, remedy
        )


setup(ext_modules=[CPU, CUDA], cmdclass={"build_ext": BuildKernels})
