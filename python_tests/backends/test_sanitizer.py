"""Runs the ops' tests again on a build with AddressSanitizer and UndefinedBehaviorSanitizer."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pybind11
import pytest

import meetcuda
import toolchain
from compiling import CXX, ROOT, cached, shared_library
from meetcuda.extension import extension
from wanting import skip_for_program

pytestmark = [
    pytest.mark.toolchain,
    pytest.mark.skipif(sys.platform != "linux", reason="it preloads the Linux runtime"),
]

PRELUDE = """
import importlib.util, sys, torch
spec = importlib.util.spec_from_file_location("meetcuda._cpu", sys.argv[1])
sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
spec.loader.exec_module(module)
"""


@pytest.fixture(scope="module")
def sanitized():
    runtimes = [
        subprocess.check_output([*CXX.split(), f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not Path(runtimes[0]).is_absolute():
        skip_for_program("libasan.so")
    facts = toolchain.facts_header(meetcuda.__version__, "left out", "a sanitizer build")
    header = cached("build_facts.h", lambda path: path.write_text(facts), facts)
    includes = [pybind11.get_include(), sysconfig.get_path("include"), str(header.parent)]
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    sources = toolchain.CPU_SOURCES
    if "avx512" not in extension().instruction_sets():  # it could not run, so it is not compiled
        sources = [name for name in sources if "avx512" not in name]
        flags.append("-Davx512_kernels=portable_kernels")
    module = shared_library("_cpu.so", sources, [*flags, *toolchain.system_includes(includes)])
    environment = os.environ | {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}

    def run(code):
        command = [sys.executable, "-c", PRELUDE + code, module]
        return subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)

    return run


def test_no_call_goes_out_of_bounds(sanitized):
    selection = "not shim and not opcheck and not reference and (test_ops or across_kernels "
    selection += "or out_of_bounds or full_run)"
    files = ["python_tests/backends/test_ops.py", "python_tests/backends/test_same_bits.py"]
    files += ["python_tests/meet/test_shared.py"]
    done = sanitized(f"import pytest; sys.exit(pytest.main({['-qs', '-k', selection, *files]!r}))")
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert " passed" in done.stdout


def test_the_sanitizer_would_notice(sanitized):
    """A tensor that lies about its storage passes every check, so the kernel must overrun it."""
    done = sanitized(
        """
sys.path[:0] = ["python_tests", "python_tests/backends", "csrc"]
from test_ops import arguments_for, backend_named
cpu = backend_named("cpu")
arguments = arguments_for(cpu)
arguments["neurons"].untyped_storage().resize_(64)
cpu.ops.run_program(**arguments)
"""
    )
    assert "AddressSanitizer: heap-" in done.stderr
