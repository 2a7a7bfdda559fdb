"""The report: one HTML file that holds its own pictures."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from meetcuda.figures.pages import write_page
from meetcuda.paper.findings import VERDICT_RULE, Findings


class Section(NamedTuple):
    name: str
    title: str
    seeds: Sequence[int]
    png: bytes
    findings: Findings


def write_report(path: Path, sections: Sequence[Section], changed: Mapping[str, Any]) -> None:
    scores = [score for section in sections for score in section.findings.scores]
    counts = Counter(score.verdict for score in scores)
    write_page(
        path,
        "paper/report.html.jinja",
        sections=sections,
        counts=counts,
        changed=changed,
        rule=VERDICT_RULE,
    )
