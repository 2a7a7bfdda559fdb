"""A pytest plugin: a test that needs a missing package or program is skipped, and that is named.

So test files import what they like. With MEETCUDA_SKIP_NOTHING=1, as in CI, only missing hardware
is a reason to skip.
"""

import os
import re
import shutil
from importlib.util import find_spec

import pytest

STRICT = os.environ.get("MEETCUDA_SKIP_NOTHING") == "1"
NO_HARDWARE = re.compile("'cuda' cannot be used|processor cannot run|needs a GPU")
WANTED = re.compile(r"for want of the (package|program) (.+)")
# A process that a test starts can only tell of it in words.
NOT_FOUND = re.compile(r"No module named \\?'?(\w+)|import of (\w+)\S* halted")


def skip_for_program(name):
    pytest.skip(f"for want of the program {name}")


def need_program(name):
    if not shutil.which(name):
        skip_for_program(name)


def skip_if_a_package_is_missing(error):
    while error and not STRICT:
        for name in map("".join, NOT_FOUND.findall(str(error))):
            if name != "meetcuda" and find_spec(name) is None:
                pytest.skip(f"for want of the package {name}", allow_module_level=True)
        error = error.__cause__ or error.__context__


class Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except Exception as error:
            skip_if_a_package_is_missing(error)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Exception as error:
        skip_if_a_package_is_missing(error)
        raise


pytest_runtest_setup = pytest_runtest_call


def reason(report):
    return report.longrepr[2] if isinstance(report.longrepr, tuple) else ""


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if STRICT and report.skipped and reason(report) and not NO_HARDWARE.search(reason(report)):
        report.outcome = "failed"
        report.longrepr = f"{reason(report)}, but MEETCUDA_SKIP_NOTHING=1 is set"
    return report


pytest_make_collect_report = pytest_runtest_makereport


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    wanted = {found.groups() for report in skipped if (found := WANTED.search(reason(report)))}
    remedies = {"package": " To run them: pip install -e '.[dev]'", "program": ""}
    for kind, remedy in remedies.items():
        if names := sorted(name for its_kind, name in wanted if its_kind == kind):
            terminalreporter.write_line(
                f"Tests were skipped for want of these {kind}s: {', '.join(names)}.{remedy}"
            )
