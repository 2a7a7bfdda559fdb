"""What nvcc makes of the kernels. It needs no GPU."""

import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest

import toolchain
from compiling import ROOT
from cuda_module import built
from wanting import skip_for_program

pytestmark = pytest.mark.toolchain


class Usage(NamedTuple):
    stack_bytes: int
    spilled_bytes: int
    registers: int


@pytest.fixture(scope="module")
def nvcc():
    try:
        found = toolchain.Nvcc.find()
        found.check_release()
    except toolchain.ToolchainError:
        skip_for_program("nvcc 12 or later")
    return found


def resource_usage(report):
    """By architecture and kernel."""
    demangled = subprocess.check_output(["c++filt"], input=report, text=True)
    pattern = (
        r"entry function '([^']+)' for '(\w+)'.*?"
        r"(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    )
    return {
        (architecture, kernel): Usage(*map(int, numbers))
        for kernel, architecture, *numbers in re.findall(pattern, demangled, re.DOTALL)
    }


def loose_arithmetic(code):
    """Fused or approximate instructions, and those without `.rn`, which ptxas is free to fuse."""
    floating = set(
        re.findall(
            r"\b((?:fma|mad|add|sub|mul|div|rcp|sqrt|ex2|lg2|atom|red)\.\S*f(?:32|64))\s", code
        )
    )
    return floating - {f"{name}.rn.f32" for name in ("add", "sub", "mul", "div", "rcp", "sqrt")}


def test_every_default_architecture_links_without_spills_or_fusion(nvcc):
    report, code = built(nvcc, nvcc.targets())
    usage = resource_usage(report)
    architectures = {target for target in nvcc.targets() if target.startswith("sm_")}
    assert len(architectures) >= 4
    assert {architecture for architecture, _ in usage} == architectures
    assert len(usage) == len(architectures) * len(set(re.findall(r"\.entry (\w+)", code)))
    assert "mul.rn.f32" in code
    assert loose_arithmetic(code) == set()
    if int(nvcc.release().partition(".")[0]) >= 13:  # older ones spill a little, which is harmless
        assert {name: kernel for name, kernel in usage.items() if kernel[:2] != (0, 0)} == {}


def test_warps_that_wait_in_different_places_use_the_unaligned_barrier(nvcc):
    _, code = built(nvcc, nvcc.targets())
    kernels = [text for text in code.split(".entry") if re.match(r" \w+\d(pipelined|step)_k", text)]
    assert kernels
    assert {name for text in kernels for name in re.findall(r"\bbar\w*\.sync\S*", text)} == {
        "barrier.sync"
    }


def test_an_older_toolkit_builds_them_too():
    if not (home := os.environ.get("MEETCUDA_OLDER_CUDA_HOME")):
        skip_for_program("nvcc 12.4 (in MEETCUDA_OLDER_CUDA_HOME)")
    older = toolchain.Nvcc(f"{home}/bin/nvcc")
    assert older.release().startswith("12.")
    # Volta is the one default architecture that nvcc 13 cannot build.
    _, code = built(older, ["sm_70"])
    assert "mul.rn.f32" in code
    assert loose_arithmetic(code) == set()


def test_fusion_would_be_seen(nvcc, tmp_path):
    (source := tmp_path / "a.cu").write_text("__global__ void f(float* x) { *x = *x * x[1] + 1; }")
    nvcc.run(*toolchain.NVCC_FLAGS, "--fmad=true", "-ptx", str(source), "-o", f"{source}.ptx")
    assert loose_arithmetic(Path(f"{source}.ptx").read_text()) == {"fma.rn.f32"}


def test_device_code_uses_no_builtin_of_the_host_compiler():
    """nvcc 12 rejects some of them."""
    sources = [*(ROOT / "csrc/cuda").iterdir(), *(ROOT / "csrc").glob("*.h")]
    assert [path.name for path in sources if "__builtin_" in path.read_text()] == []


@pytest.mark.parametrize(
    ("wanted", "targets"),
    [
        ("8.0;8.6+PTX", ["sm_80", "sm_86", "compute_86"]),
        ("7.5 9.0a", ["sm_75", "sm_90a"]),
        ("Ampere", ["sm_80", "sm_86", "compute_86"]),
    ],
)
def test_torch_cuda_arch_list_is_honoured(nvcc, wanted, targets):
    assert nvcc.targets(wanted) == targets


def test_a_generation_shares_its_ptx_only_if_its_first_card_is_wanted():
    targets = ["sm_75", "sm_80", "sm_86", "compute_86", "sm_90", "sm_90a", "sm_120", "sm_121"]
    numbers = [toolchain.ptx_for(code, targets).removeprefix("compute_") for code in targets]
    assert numbers == ["75", "80", "80", "86", "90", "90a", "120", "120"]


def test_the_default_list_ends_with_ptx(nvcc):
    *_, newest, fallback = nvcc.targets()
    assert fallback == newest.replace("sm_", "compute_")


def test_an_unknown_architecture_is_named(nvcc):
    with pytest.raises(toolchain.ToolchainError, match=r"'2\.1'"):
        nvcc.targets("8.0 2.1")
