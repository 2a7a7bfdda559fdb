"""The docs' Python runs, their commands parse, and their tables are complete."""

import doctest
import inspect
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import meetcuda
from compiling import ROOT
from meetcuda.cli import app
from meetcuda.lab.regressors.columns import MEANINGS
from meetcuda.lab.trials.trial_table import OWN_COLUMNS
from meetcuda.storage.schema import SCHEMA
from meetcuda.sweeps.collect import STACKABLE

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block under this line needs a GPU or a cluster, so it is only compiled.
NOT_RUN = "<!-- needs hardware -->\n"


def blocks(page, language):
    return re.findall(rf"({NOT_RUN})?```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pages_with(language):
    chosen = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pytest.fixture
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:there are no latencies")
@pages_with("python")
@pytest.mark.slow
def test_snippets_run(page, in_a_copy):
    names = {}
    for not_run, code in blocks(page, "python"):
        compiled = compile(code, page.name, "exec")
        if not not_run:
            exec(compiled, names)


@pytest.mark.slow
def test_the_first_run_prints_what_the_readme_shows(capsys):
    exec(blocks(PAGES[0], "python")[0][1], {})
    assert capsys.readouterr().out == blocks(PAGES[0], "text")[0][1]


@pages_with("sh")
def test_commands_parse(page):
    for _, code in blocks(page, "sh"):
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("meetcuda "):
                app.parse_args(shlex.split(line, comments=True)[1:], exit_on_error=False)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            linked = page.parent / (target or page.name)
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def table_rows(text):
    """Each row as a dict by heading."""
    rows = []
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        header, _, *body = (
            [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
            for line in table.splitlines()
        )
        rows += [dict(zip(header, cells, strict=True)) for cells in body]
    return rows


def unexplained(text, column, names):
    """The names that have no row with a meaning of at least two words."""
    rows = [row for row in table_rows(text) if len(row.get("meaning", "").split()) >= 2]
    explained = {name for row in rows for name in re.findall(r"`(\w+)`", row.get(column, ""))}
    return [name for name in names if name not in explained]


@pytest.mark.parametrize(
    ("page", "column", "names"),
    [
        ("model.md", "parameter", meetcuda.Parameters.model_fields),
        ("interface.md", "variable", [*STACKABLE, "jitter"]),
        ("own-trials.md", "column", set(MEANINGS) - {"trial_type", "modulation"}),
        ("trials-reference.md", "column", OWN_COLUMNS),
    ],
    ids=["parameters", "results", "regressors", "trials"],
)
def test_every_name_has_a_meaning(page, column, names):
    assert unexplained((ROOT / "docs" / page).read_text(), column, names) == []


def test_the_table_of_parameters_is_that_of_the_fields():
    tool = runpy.run_path(str(ROOT / "docs" / "tools" / "parameter_table.py"))
    assert tool["table"]() in (ROOT / "docs" / "model.md").read_text(), "run that tool again"


def test_a_blank_meaning_would_be_seen():
    table = "| parameter | meaning |\n| --- | --- |\n| `a` | |\n| `b` | a rate |\n"
    assert unexplained(table, "parameter", "abc") == ["a", "c"]


def test_every_variable_is_named():
    text = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in SCHEMA if f"`{name}`" not in text] == []


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", sorted(set(meetcuda.__all__) - {"__version__"}))
@pytest.mark.slow
def test_every_public_name_explains_its_arguments_and_its_example_runs(name, in_a_copy):
    thing = getattr(meetcuda, name)
    methods = (
        [getattr(thing, m) for m in vars(thing) if m[0] != "_" and not m.endswith("_json")]
        if inspect.isclass(thing)
        else []
    )
    own = [
        m
        for m in methods
        if inspect.isroutine(m) and getattr(m, "__module__", "").startswith("meetcuda")
    ]
    # The model's page explains the parameters, and errors take only a message.
    takes_arguments = thing is not meetcuda.Parameters and not name.endswith(("Error", "Warning"))
    for each in [thing] * takes_arguments + own:
        for argument in set(inspect.signature(each).parameters) - {"self"}:
            assert re.search(rf"^ +\**{argument}: \S", each.__doc__ or "", re.MULTILINE), (
                each,
                argument,
            )

    runner, printed = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for test in doctest.DocTestFinder().find(
        thing, name, globs={"meetcuda": meetcuda, "np": np, "pd": pd}
    ):
        runner.run(test, out=printed.append)
    assert (runner.failures, runner.tries > 0) == (0, True), "".join(printed)


def test_the_tutorials_are_stored_without_outputs():
    for path in (ROOT / "docs" / "tutorials").glob("*.ipynb"):
        cells = json.loads(path.read_text())["cells"]
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


def build_site(folder, link=""):
    for name in ("docs", "examples"):
        shutil.copytree(ROOT / name, folder / name)
    (folder / "README.md").write_text(PAGES[0].read_text() + link)
    settings = (ROOT / "mkdocs.yml").read_text()
    if link:  # the tutorials need not run for this
        settings = settings.replace("execute: true", "execute: false")
    (folder / "mkdocs.yml").write_text(settings)
    return subprocess.run(
        [sys.executable, "-m", "mkdocs", "build"], cwd=folder, capture_output=True, text=True
    )


@pytest.mark.slow
def test_the_site_builds_and_its_tutorials_show_their_outputs(tmp_path):
    done = build_site(tmp_path)
    assert done.returncode == 0, done.stderr
    site = tmp_path / "build" / "site"
    assert "learn_identity" in (site / "reference.html").read_text()
    for name in ("experiment", "paradigm"):
        assert (site / "tutorials" / f"{name}.html").read_text().count("data:image/png") >= 2


@pytest.mark.slow
def test_a_broken_link_stops_the_site(tmp_path):
    done = build_site(tmp_path, "[gone](model.md#gone)")
    assert (done.returncode != 0, "#gone" in done.stderr) == (True, True), done.stderr
