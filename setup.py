"""Builds the kernels. Everything else about the package is in pyproject.toml."""

import json
import os
import sys
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from torch.utils.cpp_extension import BuildExtension, CppExtension, include_paths

sys.path.insert(0, str(Path(__file__).parent / "csrc"))
import toolchain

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
        built, note = self.build_cuda()
        print(f"meetcuda: CUDA kernels {'built' if built else 'not built'}: {note}")
        self.write_facts(built, note)
        self.extensions = [CPU]
        super().build_extensions()
        self.extensions = [CPU, CUDA] if built else [CPU]

    def build_cuda(self) -> tuple[bool, str]:
        wanted = toolchain.switch("MEETCUDA_CUDA")
        if wanted is False:
            return False, "MEETCUDA_CUDA=0 was set"
        try:
            nvcc = toolchain.Nvcc.find()
            targets = nvcc.targets(os.environ.get("TORCH_CUDA_ARCH_LIST", ""))
            flags = [*HEADERS, *(toolchain.STRICT_NVCC_FLAGS if STRICT else [])]
            nvcc.build(Path(self.get_ext_fullpath(CUDA.name)), targets, flags)
        except toolchain.ToolchainError as error:
            if wanted:
                raise SystemExit(f"MEETCUDA_CUDA=1 was set, but {error}") from None
            return False, str(error)
        return True, f"nvcc {nvcc.release()} was found; targets {' '.join(targets)}"

    def write_facts(self, built: bool, note: str) -> None:
        header = Path(self.build_temp).resolve() / "build_facts.h"
        header.parent.mkdir(parents=True, exist_ok=True)
        header.write_text(
            f"#define MEETCUDA_CUDA_BUILT {json.dumps(built)}\n"
            f"#define MEETCUDA_CUDA_NOTE {json.dumps(note.encode('ascii', 'replace').decode())}\n"
        )
        CPU.include_dirs.append(str(header.parent))
        CPU.depends.append(str(header))


setup(ext_modules=[CPU, CUDA], cmdclass={"build_ext": BuildKernels})
