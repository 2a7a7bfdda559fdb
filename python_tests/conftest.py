import signal
from contextlib import suppress

import pytest

import wanting
from helpers import backend_named
from meetcuda.cli import main

with suppress(ModuleNotFoundError):
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=40, database=None
    )
    settings.load_profile("seeded")
# A shell's background job ignores Ctrl-C, and so would the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

NATIVE = ("cpu:avx512", "cpu:avx2", "cpu:portable", "shim", "cuda")


@pytest.fixture(params=NATIVE)
def native(request):
    """Each compiled kernel."""
    return backend_named(request.param)


@pytest.fixture(params=(*NATIVE, "reference", "reference:float64", "reference:dense"))
def backend(request):
    return backend_named(request.param)


@pytest.fixture(params=("shim", "cuda"))
def gpu(request):
    """The CUDA source: on the host, and on a GPU if there is one."""
    return backend_named(request.param)


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process. Returns the exit code and all that it printed."""

    def call(*arguments):
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as leaving:
            code = leaving.code or 0
        printed = capsys.readouterr()
        return code, " ".join((printed.out + printed.err).split())

    return call


def pytest_configure(config):
    config.pluginmanager.register(wanting)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shim" in item.name:
            item.add_marker("toolchain")
    # The long compilations go first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: item.path.name not in ("test_cuda_build.py", "test_sanitizer.py"))
