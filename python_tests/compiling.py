"""Builds the C++ that only the tests use, once for each state of the source."""

import hashlib
import os
import shlex
import subprocess
from pathlib import Path

import torch
from filelock import FileLock

import toolchain

ROOT = Path(__file__).parents[1]
CXX = os.environ.get("CXX") or "c++"
TORCH = Path(torch.__file__).parent
TORCH_HEADERS = toolchain.system_includes([str(TORCH / "include")])
TORCH_LIBRARIES = [f"-L{TORCH / 'lib'}", "-ltorch_cpu"]


def cached(name, build, *recipe):
    """The path of a file that `build(path)` makes, unless it was made from this very source."""
    digest = hashlib.sha256(repr((torch.__version__, CXX, recipe)).encode())
    for folder in ("csrc", "python_tests/shim", "python_tests/elsewhere"):
        for path in sorted((ROOT / folder).rglob("*.*")):
            if path.suffix != ".pyc":
                digest.update(path.read_bytes())
    output = ROOT / "build" / "tests" / digest.hexdigest()[:16] / name
    output.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{output}.lock"):
        if not output.exists():
            build(output.with_suffix(".partial"))
            output.with_suffix(".partial").rename(output)
    return output


def program(name, compiler, sources, flags):
    flags = [*toolchain.CXX_FLAGS, *toolchain.STRICT_CXX_FLAGS, *flags]
    command = [*shlex.split(compiler), *flags, *sources, "-o"]
    return cached(
        name, lambda path: subprocess.run([*command, path], cwd=ROOT, check=True), command
    )


def shared_library(name, sources, flags):
    flags = [*flags, *TORCH_HEADERS, "-shared", "-fPIC"]
    return program(name, CXX, [*sources, *TORCH_LIBRARIES], flags)
