"""Each way in which building or loading fails ends in a sentence with its cause and a remedy."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch

import toolchain
from compiling import CXX, ROOT
from meetcuda import BackendError, extension

CHOICES = ("CC", "CXX", "NVCC_CCBIN", "NVCC_PREPEND_FLAGS", "NVCC_APPEND_FLAGS", "MEETCUDA_CUDA")


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Writes a program into the `bin` of a CUDA_HOME of its own."""
    for name in CHOICES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    (tmp_path / "bin").mkdir()

    def write(name, script):
        (path := tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        return str(path)

    return write


def nvcc_that(compiles, release="12.4"):
    return f"""case "$1" in
      --version) echo "release {release}";;
      --list-gpu-arch) echo compute_80;;
      *) {compiles};;
    esac"""


@pytest.mark.parametrize(
    ("printed", "sentence"),
    [
        (
            "/a/b.h:1:2: error: #error -- unsupported GNU version! The nvcc flag '-allow' can help",
            r"\(b.h:1:2: error: #error -- unsupported GNU version!\); set NVCC_CCBIN",
        ),
        (
            "nvcc warning : The -std=c++20 flag is not supported with the host",
            r"too old for C\+\+20",
        ),
        ("a.cu:2:10: fatal error: cuda_runtime.h: No such file or directory", "complete CUDA"),
        ("/usr/bin/ld: cannot find -lcudart_static", "lcudart_static.*complete CUDA"),
        ("gcc: No such file or directory", r"NVCC_CCBIN to g\+\+ 10"),
        ("g++-99: No such file or directory", r"NVCC_CCBIN to g\+\+ 10"),
        ("ccache: error: Failed to create temporary file", "CCACHE_DISABLE=1"),
        ("nvcc error   : 'cicc' died due to signal 9 (Kill signal)", "MAX_JOBS=1"),
        ("cc1plus: fatal error: cannot write: No space left on device", "disk space"),
        ("a.cu(7): error: no instance matches", r"\(a.cu\(7\): error: no instance matches\); set"),
    ],
)
def test_a_failure_of_nvcc_gives_its_first_error_only(stand_in, tmp_path, printed, sentence):
    (log := tmp_path / "log").write_text(f"In file included from a.h\n{printed}\nb: error: later\n")
    stand_in("nvcc", nvcc_that(f"cat {log}; exit 1"))
    with pytest.raises(toolchain.ToolchainError) as raised:
        toolchain.Nvcc.find().build(tmp_path / "module.so", ["sm_80"], [])
    said = str(raised.value)
    assert re.search(f"^nvcc 12.4 failed.*{sentence}", said)
    assert not re.search("error: later|included|\n", said)


@pytest.mark.parametrize(
    ("script", "sentence"),
    [
        (nvcc_that("true", "11.8"), "nvcc 11.8, which is too old.*CUDA 12.0 or later"),
        ("echo 'libtinfo.so.5: not found'; exit 127", "libtinfo.*a toolkit that runs here"),
        ("kill -9 $$", "signal 9.*more memory"),
        ("echo \"nvcc fatal : Could not open output file '/a/tmpxft_0'\"; exit 1", "set TMPDIR"),
    ],
)
def test_an_unfit_nvcc_is_named(stand_in, script, sentence):
    stand_in("nvcc", script)
    with pytest.raises(toolchain.ToolchainError, match=sentence):
        toolchain.Nvcc.find().targets()


def test_a_mistaken_cuda_home_is_named_beside_an_old_nvcc(stand_in, monkeypatch, tmp_path):
    stand_in("nvcc", nvcc_that("true", "11.5"))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path / "typo"))
    with pytest.raises(toolchain.ToolchainError, match=r"no \S*typo/bin/nvcc, and .* nvcc 11.5"):
        toolchain.Nvcc.find().targets()


@pytest.mark.parametrize(
    ("settings", "chosen"),
    [
        ({}, None),
        ({"CC": "gcc-99"}, "gcc-99"),
        ({"CC": "gcc-99", "CXX": "g++-99"}, "g++-99"),
        ({"CXX": "ccache g++-99 -B /a/folder"}, "g++-99"),
        ({"CXX": "g++-99", "NVCC_CCBIN": "g++-98"}, "g++-98"),
        ({"NVCC_CCBIN": "ccache g++-98"}, "g++-98"),
        ({"CC": "gcc-99", "CXX": " "}, "gcc-99"),
        ({"CXX": "g++-99", "NVCC_PREPEND_FLAGS": "-ccbin=g++-98"}, None),
    ],
)
def test_nvcc_is_given_the_chosen_compiler(stand_in, monkeypatch, settings, chosen):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    told = toolchain.Nvcc(stand_in("nvcc", nvcc_that('echo "$@"'))).run("a.cu").split()
    assert told == (["-ccbin", chosen, "a.cu"] if chosen else ["a.cu"])


@pytest.mark.parametrize(
    ("script", "sentence"),
    [
        (None, r"g\+\+-99 was not found; install g\+\+"),
        ('case "$*" in *c++20*) exit 1;; *) echo 8.5.0;; esac', "8.5.0.*too old; set CXX"),
        ("echo \"gcc: fatal error: cannot execute 'cc1plus'\"; exit 1", r"cc1plus.*install g\+\+"),
    ],
)
def test_an_unfit_compiler_is_named(stand_in, monkeypatch, script, sentence):
    monkeypatch.setenv("CXX", stand_in("g++-99", script) if script else "g++-99")
    with pytest.raises(toolchain.ToolchainError, match=rf"C\+\+20 compiler.*{sentence}"):
        toolchain.check_cxx()


@pytest.mark.toolchain
def test_missing_python_headers_are_named(monkeypatch, tmp_path):
    toolchain.check_cxx()
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    with pytest.raises(toolchain.ToolchainError, match=r"Python\.h.*python3-dev"):
        toolchain.check_cxx()


@pytest.mark.toolchain
def test_the_build_keeps_nvccs_failure_and_ends_with_the_compilers(stand_in, monkeypatch, tmp_path):
    stand_in(
        "nvcc", nvcc_that("echo 'a.cu(7): error: first'; echo 'a.cu(9): error: later'; exit 1")
    )
    refusal = "echo 'b.cpp:1: error: first'; echo 'b.cpp:2: error: later'; exit 1"
    script = f'case "$*" in *.cpp*) {refusal};; *) exec {CXX} "$@";; esac'
    monkeypatch.setenv("CXX", stand_in("g++", script))
    monkeypatch.delenv("TORCH_CUDA_ARCH_LIST", raising=False)
    build = [sys.executable, "setup.py", "-q", "build_ext", "-b", tmp_path, "-t", tmp_path]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].startswith(
        "error: the C++ compiler failed (b.cpp:1: error: first); set CXX"
    ), done.stderr
    facts = (tmp_path / "build_facts.h").read_text()
    assert re.search(r"FAILED true\n.*nvcc 12.4 failed \(a.cu\(7\): error: first\); set", facts)


@pytest.mark.parametrize(
    ("cc", "cxx"),
    [
        ("launcher gcc", "launcher g++ -pthread"),
        ("launcher gcc", "g++"),
        ("gcc", "{bin}/my g++"),
        ("gcc", "{relative}/g++"),
        ("", ""),
    ],
)
@pytest.mark.toolchain
def test_the_cpu_kernel_is_built_with_any_form_of_compiler(
    stand_in, monkeypatch, tmp_path, cc, cxx
):
    """The stand-in makes empty files. Like a compiler, it takes a stray word for a lost input."""
    script = f"""case "$*" in *-fsyntax-only*|-v|-dump*) exec {shutil.which(CXX)} "$@";; esac
    for word; do
      case "$word" in gcc|g++) echo "error: $word: No such file"; exit 1;; esac
      [ "$last" = -o ] && : > "$word"
      last=$word
    done; true"""
    for name in ("c++", "g++", "my g++"):
        stand_in(name, script)
    folder = str(tmp_path / "bin")
    stand_in("launcher", 'exec "$@"')
    monkeypatch.setenv("PATH", folder, prepend=os.pathsep)
    monkeypatch.setenv("CC", cc)
    monkeypatch.setenv("CXX", cxx.format(bin=folder, relative=os.path.relpath(folder, ROOT)))
    monkeypatch.setenv("MEETCUDA_CUDA", "0")
    monkeypatch.setenv("TORCH_NO_COMPILER_WRAPPER", "1")
    build = [sys.executable, "setup.py", "-q", "build_ext", "-b", tmp_path, "-t", tmp_path / "a/b"]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "not compatible" not in done.stdout + done.stderr
    assert list(tmp_path.glob("meetcuda/_cpu*"))


@pytest.mark.toolchain
def test_make_notices_that_a_remedy_was_followed(stand_in, monkeypatch, tmp_path):
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/tools").touch()

    def choices():
        make = ["make", "-f", ROOT / "Makefile", ".venv/compilers"]
        subprocess.run(make, cwd=tmp_path, check=True, capture_output=True)
        return (tmp_path / ".venv/compilers").read_text()

    monkeypatch.delenv("MAX_JOBS", raising=False)
    seen = [choices(), choices()]
    for release in ("11.8", "12.4"):
        stand_in("nvcc", nvcc_that("true", release))
        seen.append(choices())
    monkeypatch.setenv("MAX_JOBS", "1")
    assert seen[0] == seen[1]
    assert len({*seen, choices()}) == 4


@pytest.mark.parametrize(
    ("complaint", "remedy"),
    [
        ("libstdc++.so.6: version `GLIBCXX_3.4.30' not found", "compiler.*LD_LIBRARY_PATH"),
        ("libstdc++.so.6: version `CXXABI_1.3.15' not found", "compiler.*LD_LIBRARY_PATH"),
        ("undefined symbol: _ZSt28__throw_bad_array_new_lengthv", "compiler.*LD_LIBRARY_PATH"),
        ("libc.so.6: version `GLIBC_2.34' not found", "newer Linux"),
        ("failed to map segment from shared object", "install elsewhere"),
        ("undefined symbol: torch_get_num_threads", "another torch"),
        ("invalid ELF header", "with this Python and on this machine"),
    ],
)
def test_the_loaders_complaint_has_its_remedy(monkeypatch, complaint, remedy):
    monkeypatch.setattr(extension, "load_torch", lambda: torch)
    loader = SimpleNamespace(import_module=Mock(side_effect=ImportError(complaint)))
    monkeypatch.setattr(extension, "importlib", loader)
    with pytest.raises(BackendError, match=f"{re.escape(complaint)}.*{remedy}"):
        extension.extension.__wrapped__()


def test_condas_own_library_is_updated_with_conda(monkeypatch, tmp_path):
    (tmp_path / "conda-meta").mkdir()
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path))
    error = ImportError(f"{tmp_path}/lib/libstdc++.so.6: version `GLIBCXX_3.4.30' not found")
    assert "conda install" in extension.loading_remedy(error, "")


@pytest.mark.parametrize(
    ("module", "version", "sentence"),
    [(torch, "2.9.1", "torch 2.9.1; install torch 2.10"), (extension, "99", "earlier install")],
)
def test_a_version_that_does_not_fit_is_named(monkeypatch, module, version, sentence):
    monkeypatch.setattr(module, "__version__", version)
    with pytest.raises(BackendError, match=sentence):
        extension.extension.__wrapped__()


@pytest.mark.slow
def test_a_kernel_that_fails_to_load_is_explained_and_not_replaced():
    code = "import sys, meetcuda; sys.modules['meetcuda._cpu'] = None; meetcuda.run('fig7')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "BackendError: the compiled kernel failed to load" in done.stderr


NEEDY_TESTS = {
    "test_at_import.py": "import absent_one.part",
    "test_later.py": """
import subprocess, sys, pytest, wanting
@pytest.fixture
def needy():
    import absent_two
def test_in_a_fixture(needy): pass
def test_in_a_process():
    done = subprocess.run([sys.executable, "-c", "import absent_three"], capture_output=True)
    assert done.returncode == 0, done.stderr
def test_with_a_program():
    wanting.need_program("absent_four")
def test_with_a_mistake():
    import json.absent
""",
}


@pytest.mark.parametrize(
    ("strict", "ending"),
    [
        ("0", "absent_one, absent_three, absent_two.*absent_four.*1 failed, 4 skipped"),
        ("1", "3 failed, 2 errors"),
    ],
)
@pytest.mark.slow
def test_what_is_missing_skips_a_test_but_not_in_ci(monkeypatch, tmp_path, strict, ending):
    shutil.copy(ROOT / "python_tests" / "wanting.py", tmp_path)
    for name, code in NEEDY_TESTS.items():
        (tmp_path / name).write_text(code)
    monkeypatch.setenv("MEETCUDA_SKIP_NOTHING", strict)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    command = [sys.executable, "-m", "pytest", "-p", "wanting", "--continue-on-collection-errors"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert re.search(ending, done.stdout, re.DOTALL), done.stdout
