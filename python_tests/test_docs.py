"""The docs' Python runs, their commands parse, and their tables are complete."""

import re
import shlex
import shutil

import pytest

import meetcuda
from compiling import ROOT
from meetcuda.cli import app
from meetcuda.simulation.result import SCHEMA

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block under this line needs a GPU or a cluster, so it is only compiled.
NOT_RUN = "<!-- needs hardware -->\n"


def blocks(page, language):
    return re.findall(rf"({NOT_RUN})?```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pages_with(language):
    chosen = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with("python")
def test_snippets_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for not_run, code in blocks(page, "python"):
        compiled = compile(code, page.name, "exec")
        if not not_run:
            exec(compiled, names)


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


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("model.md", meetcuda.Parameters.model_fields),
        ("interface.md", SCHEMA),
        ("interface.md", set(meetcuda.__all__) - {"__version__"}),
    ],
)
def test_every_name_is_documented(page, names):
    text = (ROOT / "docs" / page).read_text()
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []
