"""What nvcc makes of the kernels. It needs no GPU."""

import re
from pathlib import Path

import pytest

import toolchain
from compiling import ROOT, TORCH_HEADERS, cached

pytestmark = pytest.mark.toolchain


@pytest.fixture(scope="module")
def nvcc():
    try:
        return toolchain.Nvcc.find()
    except toolchain.ToolchainError as error:
        pytest.skip(str(error))


def ptx(nvcc, *flags):
    command = [
        *toolchain.NVCC_FLAGS,
        *flags,
        *TORCH_HEADERS,
        "-ptx",
        str(ROOT / "csrc/cuda/launch.cu"),
    ]
    return cached(
        "kernels.ptx", lambda path: nvcc.run(*command, "-o", str(path)), command
    ).read_text()


def loose_arithmetic(code):
    """Fused or approximate instructions, and those without `.rn`, which ptxas is free to fuse."""
    floating = set(
        re.findall(
            r"\b((?:fma|mad|add|sub|mul|div|rcp|sqrt|ex2|lg2|atom|red)\.\S*f(?:32|64))\s", code
        )
    )
    return floating - {f"{name}.rn.f32" for name in ("add", "sub", "mul", "div", "rcp", "sqrt")}


def test_nvcc_fuses_nothing(nvcc):
    code = ptx(nvcc)
    assert code.count(".entry") == 13
    assert "mul.rn.f32" in code
    assert loose_arithmetic(code) == set()


def test_fusion_would_be_seen(nvcc):
    assert "fma.rn.f32" in loose_arithmetic(ptx(nvcc, "--fmad=true"))


def test_every_default_architecture_links_without_spills(nvcc):
    def build(path: Path):
        flags = [*TORCH_HEADERS, *toolchain.STRICT_NVCC_FLAGS, "--resource-usage"]
        path.write_text(nvcc.build(path.with_suffix(".so"), nvcc.targets(), flags))

    usage = toolchain.resource_usage(cached("usage.txt", build, nvcc.release()).read_text())
    architectures = [target for target in nvcc.targets() if target.startswith("sm_")]
    assert len(architectures) >= 4
    assert len(usage) == 13 * len(architectures)
    assert {name: kernel for name, kernel in usage.items() if kernel[:2] != (0, 0)} == {}
    for architecture in architectures:
        registers = usage[architecture, "persistent, resident"].registers
        assert registers <= 128, "two blocks must fit on a multiprocessor"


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


def test_the_default_list_ends_with_ptx(nvcc):
    *_, newest, fallback = nvcc.targets()
    assert fallback == newest.replace("sm_", "compute_")


def test_an_unknown_architecture_is_named(nvcc):
    with pytest.raises(toolchain.ToolchainError, match=r"'2\.1'"):
        nvcc.targets("8.0 2.1")
