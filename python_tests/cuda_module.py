"""Builds the CUDA module for the tests that read it. As a script, it does so ahead of them."""

import tempfile
from pathlib import Path

import toolchain
from compiling import TORCH_HEADERS, cached

FLAGS = [*TORCH_HEADERS, *toolchain.STRICT_NVCC_FLAGS]


def built(nvcc, targets):
    """Links the module. Returns what nvcc reported, and the PTX for each architecture."""

    def build(path):
        with tempfile.TemporaryDirectory() as kept:
            flags = [*FLAGS, "--resource-usage", "--keep", f"--keep-dir={kept}"]
            path.write_text(nvcc.build(Path(kept, "module.so"), targets, flags))
            code = "".join(file.read_text() for file in Path(kept).glob("*.ptx"))
        path.with_name("kernels.ptx").write_text(code)

    report = cached("usage.txt", build, nvcc.release(), targets, FLAGS)
    return report.read_text(), report.with_name("kernels.ptx").read_text()


if __name__ == "__main__":
    found = toolchain.Nvcc.find()
    built(found, found.targets())
